import { binary } from "../lab/processes.ts";
import { compileReleaseListener, NO_RELEASE, RELEASE } from "../lab/release.ts";
import { until } from "../lab/wait.ts";
import { LISTENER } from "../systemd/site.ts";
import { REST_MS } from "./footprint.ts";
import { median, versus } from "./measure.ts";
import { BenchSite, requireSystemd } from "./site.ts";

/** Two starts of one binary differ by a few percent. */
const COPIES = 5;

/** The idle listener with no feature turned on, beside the first release's, each in the module's unit. */
export async function idle() {
  requireSystemd();
  if (NO_RELEASE) throw new Error(`Cannot build the release: ${NO_RELEASE}.`);
  await using site = (await BenchSite.start()) as BenchSite;
  await compileReleaseListener(site.path("release"));
  const now = await startCopies(site, "now", binary("hd-listener"));
  const release = await startCopies(site, "release", site.path("release"));
  await Bun.sleep(REST_MS);

  const megabytes = async (units: string[], field: string) => {
    const each = units.map((unit) => site.web1.sh(`grep ^${field}: /proc/$(systemctl show -P MainPID ${unit})/status`));
    return median((await Promise.all(each)).map((line) => (Number(/\d+/.exec(line)[0]) * 1024) / 1e6));
  };
  const row = async (what: string, field: string, limit?: number) =>
    versus(what, await megabytes(now, field), await megabytes(release, field), "MB", limit);
  return [
    await row(`The idle listener's private memory, against release ${RELEASE}`, "RssAnon", 1.1),
    await row("Its RSS, against the same", "VmRSS"),
  ];
}

/** Copies of the listener's unit that run this program, each with a name and a state of its own. */
async function startCopies(site: BenchSite, name: string, program: string) {
  await site.copyToWeb1(program, `/opt/${name}/hd-listener`);
  const text = await site.web1.sh(`systemctl cat ${LISTENER}`);
  const units = Array.from({ length: COPIES }, (_, n) => `${name}${n}`);
  for (const unit of units) {
    const own = text
      .replace("/opt/hd/bin", `/opt/${name}`)
      .replace(/^ExecStart=.*/m, (line) => `${line.replace("web1", unit)} --state-dir=/var/lib/homelab-deploy/${unit}`);
    await site.web1.sh(`cat > /run/systemd/system/${unit}.service; systemctl start ${unit}`, own);
    await until(
      async () => (await site.web1.sh(`journalctl -o cat -u ${unit}`)).includes("event=connected"),
      `${unit} to connect`,
    );
  }
  return units;
}
