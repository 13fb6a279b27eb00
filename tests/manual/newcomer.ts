import { cpSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { REBUILD } from "../lab/host.ts";
import { InitSandbox } from "../lab/init.ts";
import { binary, freePort, Process, REPOSITORY, run } from "../lab/processes.ts";
import { Repository } from "../lab/repository.ts";
import { until } from "../lab/wait.ts";
import { copyOurFlake, HARDWARE } from "../nix/template.ts";

/** What the reader of "Getting started" begins with: a shell, two machines, and a git server with an empty repository. */
export class Newcomer extends InitSandbox {
  cwd = this.path("home");
  /** The page's example addresses, and the lab's on loopback. */
  private addresses: [string | RegExp, string][] = [];

  async prepare() {
    const [git, nats, web] = [await freePort(), await freePort(), await freePort()];
    this.addresses = [
      [/(git\+)?https:\/\/git\.example\.com\/you/g, `git://127.0.0.1:${git}`],
      [/github:NixOS\/nixpkgs\/[\w.-]+/g, `git://127.0.0.1:${git}/nixpkgs`],
      [":4222", `:${nats}`],
      ["nats.example.com", "localhost"],
      ["localhost:80/", `127.0.0.1:${web}/`],
    ];
    this.installTools(web);
    const knownHosts = [await this.addMachine("ns1"), await this.addMachine("web1")];
    this.write("home/.ssh/known_hosts", knownHosts.join("\n"));
    await this.serveRepositories(git);
  }

  /** A text of the page, with the lab's addresses. */
  localize(text: string) {
    const local = this.addresses.reduce((result, [example, ours]) => result.replaceAll(example, ours), text);
    if (/example\.com|github:|https:/.test(local)) throw new Error(`The lab lacks an address in:\n${local}`);
    return local;
  }

  /** Runs commands until one fails, in the directory where the last ones ended. */
  async paste(commands: string) {
    const script = `trap 'pwd > ${this.path("cwd")}' EXIT\n${this.localize(commands)}`;
    const done = await new Process(["bash", "-e", "-o", "pipefail", "-c", script], { cwd: this.cwd, env: this.env })
      .exited;
    this.cwd = readFileSync(this.path("cwd"), "utf8").trim();
    return done;
  }

  /** A reader takes longer to type the next command than a listener takes to connect. */
  async listenersConnect() {
    const logs = () =>
      [...new Bun.Glob("machines/*/listener.log").scanSync({ cwd: this.dir, absolute: true })].map((file) =>
        readFileSync(file, "utf8"),
      );
    await until(
      () => logs().every((log) => log.includes("event=connected")),
      () => `the listeners to connect:\n${logs().join("\n")}`,
    );
  }

  /** The switches that a machine has run, in order. */
  switches(host: string) {
    return readFileSync(this.path(`machines/${host}/switches.log`), "utf8").match(/^\S+/gm);
  }

  /** The machines are directories, so the two commands that log in to them are stand-ins. */
  private installTools(webPort: number) {
    const tool = (name: string, script: string) => this.write(`bin/${name}`, `#!/bin/bash -e\n${script}\n`, 0o755);
    const machines = this.path("machines");
    tool("scp", `exec cp $(printf '%s\\n' "$@" | sed -E 's|^root@(\\w+):|${machines}/\\1|')`);
    tool(
      "nixos-rebuild",
      `[[ $# = 5 && $4 = --target-host && $5 = root@* ]]
      HOMELAB_DEPLOY_SYSTEM_ROOT=${machines}/\${5#root@} exec ${REBUILD} "$1" "$2" "$3"`,
    );
    const serve = `Bun.serve({ hostname: "127.0.0.1", port: ${webPort}, fetch: () => new Response("hello") })`;
    tool("web-server", `exec ${process.execPath} -e '${serve}'`);
    for (const name of ["hd-deploy", "hd-listener", "hd-mcp"] as const)
      symlinkSync(binary(name), this.path(`bin/${name}`));
  }

  /** Returns its line of known_hosts. */
  private async addMachine(name: string) {
    for (const dir of ["etc/ssh", "run", "var/lib", "nix/var/nix/profiles"])
      mkdirSync(this.path(`machines/${name}/${dir}`), { recursive: true });
    this.write(`machines/${name}/etc/nixos/configuration.nix`, "{\n  imports = [ ./hardware-configuration.nix ];\n}\n");
    this.write(`machines/${name}/etc/nixos/hardware-configuration.nix`, HARDWARE);
    return `${name} ${(await this.sshKey(`machines/${name}/etc/ssh/ssh_host_ed25519_key`)).text}`;
  }

  private async serveRepositories(port: number) {
    const server = new Repository(this.path("git"), port, this.env, []);
    mkdirSync(server.work, { recursive: true });
    await server.git("init", "-q", "--bare", "-b", "main", this.path("git/hosts"));
    await server.git("-C", this.path("git/hosts"), "config", "daemon.receivepack", "true");

    const copy = (from: string, to: string) => cpSync(`${REPOSITORY}/${from}`, this.path(to), { recursive: true });
    copy("tests/lab/nixos", "git/nixpkgs/lab");
    copy("nix/units", "git/nixpkgs/units");
    copy("tests/manual/nixpkgs.nix", "git/nixpkgs/flake.nix");
    const system = `${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux`;
    const lab = { id: this.env.LAB_ID, system, path: this.env.PATH, hosts: { base: { note: "base" } } };
    this.write("git/nixpkgs/lab/lab.json", JSON.stringify(lab));
    for (const cwd of [this.path("git/nixpkgs"), copyOurFlake(this.path("git/homelab-deploy"))])
      await run(["sh", "-ec", "git init -q -b master; git add .; git commit -qm first"], { cwd, env: this.env });
    await server.serve();
  }
}
