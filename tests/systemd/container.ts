import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { kill, Process, readProc, run } from "../lab/processes.ts";
import type { Sandbox } from "../lab/sandbox.ts";
import { until } from "../lab/wait.ts";

// Mounted in a namespace of the container's own, so that nothing outlasts it.
const BOOT = `
  mount -t overlay overlay -o "lowerdir=$1,upperdir=$2/upper,workdir=$2/work" "$2/root"
  mount -t tmpfs tmpfs /run
  dir=$2; shift 2
  exec systemd-nspawn --quiet --boot --register=no --keep-unit --private-network --console=passive --resolv-conf=off \\
    --timezone=off --link-journal=no --directory "$dir/root" "$@"
`;

const GENERATORS = "debug fstab getty gpt-auto hibernate-resume rc-local run ssh system-update sysv tpm2".split(" ");
const UNUSED_UNITS = [
  ...["ldconfig", "systemd-journal-catalog-update", "systemd-sysusers"].map((name) => `${name}.service`),
  ...["apt-daily", "apt-daily-upgrade", "dpkg-db-backup"].map((name) => `${name}.timer`),
];

/** Debian under systemd-nspawn, in its own network namespace, on a throwaway layer over the image. */
export class Container {
  /** The container's systemd. */
  pid!: number;
  private nspawn!: Process;
  private binds: Record<string, string> = {};
  private readonly dir: string;

  constructor(
    private readonly lab: Sandbox,
    readonly name: string,
  ) {
    this.dir = lab.path(`containers/${name}`);
    for (const part of ["upper", "work", "root"]) mkdirSync(join(this.dir, part), { recursive: true });
    // An empty file masks them. No test needs these, and each boot or reload would pay for them.
    for (const name of GENERATORS) this.provide(`etc/systemd/system-generators/systemd-${name}-generator`, "");
    for (const name of UNUSED_UNITS) this.provide(`etc/systemd/system/${name}`, "");
  }

  /** Puts a file in place before the boot. */
  provide(path: string, content: string | Uint8Array, mode = 0o644) {
    mkdirSync(dirname(join(this.dir, "upper", path)), { recursive: true });
    writeFileSync(join(this.dir, "upper", path), content, { mode });
  }

  async boot(binds: Record<string, string>) {
    this.binds = binds;
    const options = [
      `--machine=${this.name}`,
      ...Object.entries(binds).map(([inside, outside]) => `--bind-ro=${outside}:${inside}`),
    ];
    const argv = ["unshare", "--mount", "sh", "-ec", BOOT, "sh", process.env.TEST_HOST_IMAGE, this.dir, ...options];
    this.nspawn = new Process(
      ["sh", `${import.meta.dir}/in-own-cgroup.sh`, `${this.lab.env.LAB_ID}-${this.name}`, ...argv],
      { env: this.lab.env },
    );
    const descendants = (pid) =>
      readProc(pid, `task/${pid}/children`)
        .split(" ")
        .filter(Boolean)
        .flatMap((child) => [Number(child), ...descendants(child)]);
    this.pid = await until(() => {
      if (this.nspawn.code !== undefined) throw new Error(`systemd-nspawn ended:\n${this.nspawn.output}`);
      return descendants(this.nspawn.pid).find((pid) => readProc(pid, "comm") === "systemd\n");
    }, "the container's systemd");
    await until(
      async () => /running|degraded/.test(await this.sh("systemctl is-system-running --wait 2>&1 || true")),
      "the boot",
    );
  }

  /** Cuts the power. It comes up with its disk as it was, an empty /run and no network. */
  async powerCycle() {
    await this.stop();
    await this.boot(this.binds);
  }

  /** Runs shell inside, and returns its output. */
  sh(script: string, input?: string) {
    const env = { PATH: "/usr/sbin:/usr/bin", HOME: "/root", LAB_ID: this.lab.env.LAB_ID };
    return run(["nsenter", "--target", `${this.pid}`, "--all", "sh", "-ec", script], { env, input });
  }

  /** The prefix that runs one of this machine's programs in the container's network. */
  get inNetwork() {
    return ["nsenter", "--target", `${this.pid}`, "--net"];
  }

  async stop() {
    if (this.pid && this.nspawn.code === undefined) kill(this.pid);
    await this.nspawn?.exited;
  }
}
