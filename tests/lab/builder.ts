import { mkdirSync } from "node:fs";
import type { HostOptions } from "./host.ts";
import { Lab } from "./lab.ts";
import { binary, freePort, Process } from "./processes.ts";
import { until } from "./wait.ts";

/** The compiled builder. Unless it has `ownStore`, it shares the hosts' store, and nothing is left for them to download. */
export class Builder {
  process!: Process;
  /** Needs root, for the mounts. */
  ownStore = false;
  private port: number | undefined;

  constructor(
    private readonly lab: Lab,
    readonly name: string,
    readonly flags: Record<string, string> = {},
  ) {}

  async start(flags: Record<string, string> = {}) {
    this.port ??= await freePort();
    const all = {
      "nats-url": this.lab.natsUrls,
      "nkey-file": this.lab.nats.key("builder"),
      "flake-url": this.lab.repo.flakeUrl,
      "state-dir": this.lab.path(this.name),
      "cache-address": `127.0.0.1:${this.port}`,
      "log-format": "json",
      ...this.flags,
      ...flags,
    };
    const args = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
    const { prefix, env } = this.ownStore ? withOwnStore(this.lab) : { prefix: [], env: this.lab.env };
    this.process = new Process([...prefix, binary("hd-listener"), "builder", ...args], { env });
    await this.process.prints(/event.{1,3}connected/);
    return this;
  }

  async restart(flags: Record<string, string> = {}) {
    await this.process.stop();
    await this.start(flags);
  }

  events(event: string) {
    const lines = this.process.stderr.split("\n").slice(0, -1);
    return lines.map((line) => JSON.parse(line)).filter((line) => line.event === event);
  }

  logs(event: string, nth = 1) {
    return until(
      () => this.events(event)[nth - 1],
      () => `${event} in:\n${this.process.stderr}`,
    );
  }
}

/** How to run a command that sees another store at the place of the lab's. */
export function withOwnStore(lab: Lab) {
  const mounts = ["store", "var"].map((name) => {
    mkdirSync(lab.path(`own/${name}`), { recursive: true });
    return `mount --bind ${lab.path(`own/${name}`)} ${lab.path(`nix/${name}`)}`;
  });
  return {
    prefix: ["unshare", "--mount", "sh", "-ec", `${mounts.join("; ")}; exec "$@"`, "sh"],
    env: { ...lab.env, XDG_CACHE_HOME: lab.path("own/cache") },
  };
}

/** Gives the lab's servers a builder's user, and each host a key with which it can ask for its own system only. */
export async function admitBuilder(lab: Lab) {
  const responses = "deploy.responses.>";
  for (const name of ["builder", "stranger"])
    lab.nats.addUser(name, { publish: [responses], subscribe: ["deploy.build.*"] });
  for (const { name, options } of Object.values(lab.hosts)) {
    const { tier = "test" } = options;
    lab.nats.addUser(name, { publish: [], subscribe: [] });
    lab.nats.addUser(name, {
      publish: [responses, `deploy.build.${name}`],
      subscribe: [`deploy.${tier}.>`, "deploy.discover", `deploy.responses.${lab.nats.publicKeys.get(name)}.>`],
    });
  }
  await Promise.all(lab.cluster.map((node) => node.restart()));
  return (name: string) => ({ "nkey-file": lab.nats.key(name), "builder-key": lab.nats.publicKeys.get("builder") });
}

/** A lab whose hosts have no nixos-rebuild, and get their systems from `builder`. */
export async function startWithBuilder(hosts: Record<string, HostOptions> = { web1: {} }, flags = {}) {
  const lab = await Lab.start(
    Object.fromEntries(Object.entries(hosts).map(([name, options]) => [name, { ...options, stopped: true }])),
  );
  const flagsOf = await admitBuilder(lab);
  for (const { name, options } of Object.values(lab.hosts))
    options.flags = { ...flagsOf(name), "rebuild-command": "no-such-program", activation: [], ...options.flags };
  const builder = new Builder(lab, "builder", flags);
  await Promise.all([builder.start(), ...Object.values(lab.hosts).map((host) => host.start())]);
  return Object.assign(lab, { builder });
}
