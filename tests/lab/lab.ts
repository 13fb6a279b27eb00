import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { Gate } from "./gate.ts";
import { Host, type HostOptions } from "./host.ts";
import { NatsServer } from "./nats.ts";
import { Peer } from "./peer.ts";
import { binary, type Env, freePort, Process } from "./processes.ts";
import { Repository } from "./repository.ts";
import { Sandbox } from "./sandbox.ts";
import { until } from "./wait.ts";

/** A fleet on loopback. Use it with `await using`, and it leaves nothing behind. */
export class Lab extends Sandbox {
  nats!: NatsServer;
  /** Every NATS node. The first is `nats`. */
  readonly cluster: NatsServer[] = [];
  repo!: Repository;
  /** The commit that every host starts on. */
  first!: string;
  readonly hosts: Record<string, Host> = {};
  private readonly closers: (() => unknown)[] = [];
  private gates = 0;

  static async start(
    hosts: Record<string, HostOptions> = { web1: {} },
    { root = "deploy", tools = {}, nodes = 1 } = {},
  ) {
    const lab = new Lab();
    for (const [name, script] of Object.entries(tools)) lab.write(`bin/${name}`, script, 0o755);
    try {
      lab.nats = new NatsServer(lab.path("nats"), await freePort(), lab.env, root);
      lab.cluster.push(...(await lab.nats.grow(nodes)));
      lab.repo = new Repository(lab.path("git"), await freePort(), lab.env, Object.keys(hosts));
      [lab.first] = await Promise.all([lab.repo.create(), ...lab.cluster.map((node) => node.start())]);
      if (nodes > 1)
        await until(() =>
          lab.cluster.every(({ process }) => process.stderr.split("Route connection created").length >= nodes),
        );
      await lab.repo.serve();
      for (const [name, options] of Object.entries(hosts)) {
        lab.hosts[name] = new Host(lab, name, options);
        await lab.hosts[name].install(lab.first);
      }
      await Promise.all(Object.values(lab.hosts).map((host) => host.options.stopped || host.start()));
      return lab;
    } catch (error) {
      await lab[Symbol.asyncDispose]();
      throw error;
    }
  }

  get natsUrls() {
    return this.cluster.map(({ url }) => url).join();
  }

  /** What an admin's shell holds. The generous waits keep a loaded machine from deciding a test. */
  get clientEnv(): Env {
    return {
      ...this.env,
      HOMELAB_DEPLOY_NATS_URL: this.natsUrls,
      HOMELAB_DEPLOY_NKEY_FILE: this.nats.key("admin"),
      HOMELAB_DEPLOY_CONNECT_TIMEOUT: "20s",
      HOMELAB_DEPLOY_DISCOVER_TIMEOUT: "3s",
    };
  }

  /** Starts hd-deploy. */
  spawn(args: string[], env: Env = {}) {
    return new Process([binary("hd-deploy"), ...args], { env: { ...this.clientEnv, ...env }, cwd: this.dir });
  }

  /** Runs hd-deploy to its end. */
  cli(args: string[], env: Env = {}) {
    return this.spawn(args, env).exited;
  }

  /** Deploys to one host, and returns its final response. */
  async deploy(hostname: string, ...args: string[]) {
    const done = await this.cli([
      `deploy.${this.hosts[hostname].options.tier ?? "test"}.${hostname}`,
      "--json",
      ...args,
    ]);
    if (done.json.hosts.length !== 1) throw new Error(`Expected one result:\n${done.output}`);
    return done.json.hosts[0];
  }

  /** Starts hd-mcp with the assistant's key, behind the SDK's client. */
  async mcp(args: string[] = [], env: Env = {}) {
    const client = new Client({ name: "lab", version: "1" });
    const fullEnv = { ...this.clientEnv, HOMELAB_DEPLOY_NKEY_FILE: this.nats.key("mcp"), ...env };
    this.closers.push(() => client.close());
    await client.connect(new StdioClientTransport({ command: binary("hd-mcp"), args, env: fullEnv, stderr: "ignore" }));
    return client;
  }

  async peer(user = "admin") {
    const peer = await Peer.connect(this.nats.url, user.includes("/") ? user : this.nats.key(user));
    this.closers.push(() => peer.nats.close());
    return peer;
  }

  gate() {
    return new Gate(this.path(`gate-${++this.gates}`));
  }

  /** Runs when the lab ends. */
  defer(close: () => unknown) {
    this.closers.push(close);
  }

  override async [Symbol.asyncDispose]() {
    await Promise.allSettled(this.closers.map(async (close) => close()));
    await super[Symbol.asyncDispose]();
  }
}
