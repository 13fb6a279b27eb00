import { run } from "../lab/processes.ts";
import { startSshd } from "../lab/sshd.ts";
import { overHttps, overSsh } from "./git-transports.ts";
import { race, timed, versus } from "./measure.ts";
import { BenchSite, requireSystemd } from "./site.ts";

const WEB1 = "10.77.0.2";
const TRANSPORTS = [
  { name: "git+https", serve: overHttps, limit: 0.5 },
  { name: "git+ssh", serve: overSsh, limit: 1.3 },
];

/** A deploy that changes nothing, to a host under systemd. */
export async function unchanged() {
  requireSystemd();
  await using site = (await BenchSite.start()) as BenchSite;
  const { client, port, user } = await startSshd(site, { address: WEB1, prefix: site.web1.inNetwork });
  const ssh = [...site.hub.inNetwork, ...client, "-p", `${port}`, `${user}@${WEB1}`, "true"];

  const rows = [];
  for (const { name, serve, limit } of TRANSPORTS) {
    await site.commit({ listener: await serve(site) });
    // The first brings the listener with the new URL, and the second builds the commit from there.
    for (const _ of [1, 2]) await site.asUser("deploy.test.web1");
    // From here on, the repository can be reached only in the way that is measured.
    await site.repo.daemon.stop();
    const times = await race(21, {
      ssh: () => timed(() => run(ssh, { env: site.env })),
      ours: () =>
        timed(async () => {
          const said = await site.asUser("deploy.test.web1");
          if (!said.includes("nothing to change")) throw new Error(`The deploy has changed something:\n${said}`);
        }),
    });
    const what = `A deploy that changes nothing, over \`${name}\`, against \`ssh host true\``;
    rows.push(versus(what, times.ours, times.ssh, "ms", limit));
  }
  return rows;
}
