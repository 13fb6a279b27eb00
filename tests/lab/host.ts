import { existsSync, mkdirSync, readdirSync, readFileSync, readlinkSync, realpathSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { Lab } from "./lab.ts";
import { binary, type Env, kill, Process, readProc, run } from "./processes.ts";
import { until } from "./wait.ts";

export interface HostOptions {
  tier?: "test" | "prod";
  role?: string;
  /** Replace the lab's flags of the same name. */
  flags?: Record<string, string | string[] | true>;
  env?: Env;
  /** A command that runs the listener. */
  prefix?: string[];
  /** Another listener binary. */
  program?: string;
  /** Leaves starting the listener to the test. */
  stopped?: boolean;
}

export const REBUILD = join(import.meta.dir, "nixos/nixos-rebuild");

/** One host: a system root with real profiles, and the compiled listener. */
export class Host {
  readonly root: string;
  readonly stateDir: string;
  listener!: Process;

  constructor(
    private readonly lab: Lab,
    readonly name: string,
    readonly options: HostOptions,
  ) {
    this.root = join(lab.dir, "hosts", name);
    this.stateDir = join(this.root, "var/lib/homelab-deploy");
    for (const dir of ["run", "nix/var/nix/profiles", "home"]) mkdirSync(join(this.root, dir), { recursive: true });
  }

  get env(): Env {
    return { ...this.lab.env, HOME: join(this.root, "home"), ...this.options.env };
  }

  /** Switches by hand, as an installer or an admin at the console would. */
  async rebuildByHand(action: string, commit: string, branch = "master") {
    const flake = `git+file://${this.lab.repo.bare}?ref=refs/heads/${branch}&rev=${commit}#${this.name}`;
    const env = { ...this.env, HOMELAB_DEPLOY_SYSTEM_ROOT: this.root, LAB_REEXECUTED: "1" };
    await run([REBUILD, action, "--flake", flake], { env, cwd: this.root });
  }

  async install(commit: string) {
    await this.rebuildByHand("switch", commit);
    rmSync(join(this.root, "switches.log"));
    await run(["ln", "-sfn", this.running, join(this.root, "run/booted-system")]);
  }

  /** Stands in for a power cut: the listener and all that it has started die, and the boot default runs. */
  async cutPower(into = join(this.root, "boot-default")) {
    await this.listener.stop("SIGKILL");
    const isOurs = (pid) =>
      readProc(pid, "cmdline").includes(`\0job\0${this.stateDir}/`) ||
      readProc(pid, "environ").includes(`HOMELAB_DEPLOY_SYSTEM_ROOT=${this.root}\0`);
    const ours = () => this.lab.processes.filter(isOurs);
    // All at once, so that none sees another die.
    for (const pid of ours()) kill(pid, "SIGSTOP");
    await until(() => ours().map((pid) => kill(pid)).length === 0, "the host's processes to end");
    for (const link of ["current-system", "booted-system"])
      await run(["ln", "-sfn", realpathSync(into), join(this.root, "run", link)]);
  }

  async reboot(into?: string) {
    await this.cutPower(into);
    await this.start();
  }

  launch(flags: HostOptions["flags"] = {}) {
    const all = {
      hostname: this.name,
      tier: this.options.tier ?? "test",
      ...(this.options.role && { role: this.options.role }),
      "nats-url": this.lab.natsUrls,
      "nkey-file": this.lab.nats.key("listener"),
      "flake-url": this.lab.repo.flakeUrl,
      "system-root": this.root,
      "rebuild-command": REBUILD,
      activation: "direct",
      "log-format": "json",
      ...this.options.flags,
      ...flags,
    };
    const args = Object.entries(all).flatMap(([name, values]) =>
      [values].flat().flatMap((value) => (value === true ? [`--${name}`] : [`--${name}`, value])),
    );
    this.listener = new Process(
      [...(this.options.prefix ?? []), this.options.program ?? binary("hd-listener"), ...args],
      { env: this.env },
    );
    return this.listener;
  }

  async start(flags: HostOptions["flags"] = {}) {
    await this.launch(flags).prints(/event.{1,3}connected/);
  }

  async restart(flags: HostOptions["flags"] = {}) {
    await this.listener.stop();
    await this.start(flags);
  }

  /** The log of the listener now running. */
  get log() {
    return this.listener.stderr
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  }

  /** Waits for the nth log line of an event. */
  logs(event: string, nth = 1) {
    return until(
      () => this.log.filter((line) => line.event === event)[nth - 1],
      () => `${event} in:\n${this.listener.stderr}`,
    );
  }

  get running() {
    return realpathSync(join(this.root, "run/current-system"));
  }

  get profile() {
    return realpathSync(join(this.root, "nix/var/nix/profiles/system"));
  }

  get generation() {
    return Number(/\d+/.exec(readlinkSync(join(this.root, "nix/var/nix/profiles/system")))?.[0]);
  }

  /** The notes of the running system, the profile and the bootloader's default. */
  get notes() {
    const noteOf = (system: string) => readFileSync(join(system, "note"), "utf8");
    return {
      running: noteOf(this.running),
      profile: noteOf(this.profile),
      boot: noteOf(join(this.root, "boot-default")),
    };
  }

  /** The arguments of each nixos-rebuild that a job has run. */
  get rebuilds() {
    return this.linesOf("rebuilds.log");
  }

  /** Each call of switch-to-configuration since the install, as "ACTION NOTE". */
  get switches() {
    return this.linesOf("switches.log");
  }

  private linesOf(name: string) {
    const file = join(this.root, name);
    return existsSync(file) ? readFileSync(file, "utf8").trim().split("\n") : [];
  }

  get actions() {
    return this.rebuilds.map((line) => line.split(" ")[0]);
  }

  get jobDirs() {
    const dir = join(this.stateDir, "jobs");
    const sequenceOf = (job: string) => JSON.parse(readFileSync(join(job, "job.json"), "utf8")).sequence;
    return readdirSync(dir)
      .map((name) => join(dir, name))
      .sort((a, b) => sequenceOf(a) - sequenceOf(b));
  }

  /** The process of the latest job. */
  get jobPid(): number {
    return JSON.parse(readFileSync(join(this.jobDirs.at(-1) ?? "", "process.json"), "utf8")).process.pid;
  }
}
