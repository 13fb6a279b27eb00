import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Env, Process, run } from "./processes.ts";

/** What a commit makes of a host. The scripts are shell, and see $host at build time and $root at activation. */
export interface SystemConfig {
  /** Tells systems apart. Equal configurations give the same store path. */
  note?: string;
  build?: string;
  /** Its exit status becomes that of switch-to-configuration. */
  activate?: string;
  /** Runs in a dry activation, which ignores its exit status. */
  dryActivate?: string;
  bootloader?: string;
  /** The version of the init's interface, "1" unless set. Only a reboot gets from one to another. */
  init?: string;
  evalError?: string;
  /** Makes the evaluation take this many thousand steps. */
  evalThousands?: number;
  kernel?: string;
  /** Names with versions, such as nginx-1.26. */
  packages?: string[];
  /** Files of the system, by path. On a systemd test host, those in etc/systemd/system are its units. */
  files?: Record<string, string>;
  /** Each is this system with some fields replaced and some files added. Its note is "<note>+<name>" unless set. */
  specialisations?: Record<string, SystemConfig>;
  /** Its name in nixosConfigurations, where that is not the host's. */
  flakeAttribute?: string;
  /** Its networking.hostName, by which a builder knows whose it is. */
  hostName?: string;
}

export interface Change extends SystemConfig {
  branch?: string;
  /** Where a new branch starts, or where an old one is forced back to. */
  from?: string;
  /** What differs by host. A name that is no host's adds a configuration. */
  hosts?: Record<string, SystemConfig>;
  /** The directory of the flake within the repository. */
  dir?: string;
  gitArgs?: string[];
}

/** The fleet's flake: a bare repository behind a real git daemon. */
export class Repository {
  readonly bare: string;
  readonly work: string;
  /** Files by name that every commit has beside the lab's flake, or in its place. */
  readonly flakeFiles: Record<string, string> = {};
  daemon: Process | undefined;
  private count = 0;

  constructor(
    private readonly dir: string,
    readonly port: number,
    private readonly env: Env,
    readonly hostnames: string[],
    private readonly builderPath = env.PATH,
  ) {
    this.bare = join(dir, "hosts.git");
    this.work = join(dir, "work");
  }

  get flakeUrl() {
    return `git://127.0.0.1:${this.port}/hosts.git`;
  }

  async create() {
    mkdirSync(this.work, { recursive: true });
    await run(["git", "init", "-q", "--bare", "-b", "master", this.bare], { env: this.env });
    await this.git("init", "-q", "-b", "master");
    await this.git("remote", "add", "origin", this.bare);
    return this.commit({ note: "first" });
  }

  async serve(address = "127.0.0.1", prefix: string[] = []) {
    const daemon = join(await this.git("--exec-path"), "git-daemon");
    const options = ["--verbose", "--export-all", "--reuseaddr", `--listen=${address}`, `--port=${this.port}`];
    this.daemon = new Process([...prefix, daemon, ...options, `--base-path=${this.dir}`], { env: this.env });
    await this.daemon.prints("Ready to rumble");
  }

  /** Commits and pushes, and returns the hash. */
  async commit({ branch = "master", from, hosts = {}, dir = ".", gitArgs = [], ...shared }: Change = {}) {
    const gitFile = (name: string) => readFileSync(join(this.work, ".git", name), "utf8").trim();
    if (this.count++ > 0 && (from || gitFile("HEAD") !== `ref: refs/heads/${branch}`)) {
      const exists = await this.git("branch", "--list", branch);
      await this.git("checkout", "-q", "-B", branch, from ?? `refs/heads/${exists ? branch : "master"}`);
    }
    const configs = [...new Set([...this.hostnames, ...Object.keys(hosts)])].map((name) => {
      const config = { note: `change ${this.count}`, ...shared, ...hosts[name] };
      return [config.flakeAttribute ?? name, config];
    });
    const system = `${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux`;
    const lab = { id: this.env.LAB_ID, system, path: this.builderPath, hosts: Object.fromEntries(configs) };
    cpSync(join(import.meta.dir, "nixos"), join(this.work, dir), { recursive: true });
    for (const [name, text] of Object.entries(this.flakeFiles)) writeFileSync(join(this.work, dir, name), text);
    writeFileSync(join(this.work, dir, "lab.json"), `${JSON.stringify(lab, null, 2)}\n`);
    await this.git("add", "-A");
    await this.git(...gitArgs, "commit", "-q", "--allow-empty", "-m", shared.note ?? `change ${this.count}`);
    await this.git("push", "-q", "--force", "origin", `refs/heads/${branch}`);
    return gitFile(`refs/heads/${branch}`);
  }

  async tag(name: string, commit: string, { annotated = false } = {}) {
    await this.git("tag", "-f", ...(annotated ? ["-a", "-m", name] : []), name, commit);
    await this.git("push", "-q", "--force", "origin", `refs/tags/${name}`);
  }

  git(...args: string[]) {
    return run(["git", ...args], { cwd: this.work, env: this.env });
  }
}
