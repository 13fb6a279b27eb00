import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createUser } from "@nats-io/nkeys";
import { type Env, freePort, Process } from "./processes.ts";

export interface Rights {
  publish: string[];
  subscribe: string[];
}

export function writeKey(file: string) {
  const pair = createUser();
  writeFileSync(file, `${new TextDecoder().decode(pair.getSeed())}\n`, { mode: 0o600 });
  return pair.getPublicKey();
}

/** A real nats-server, with NKey users and tier permissions. */
export class NatsServer {
  readonly publicKeys = new Map<string, string>();
  process: Process | undefined;
  /** More of the server's configuration, such as TLS. */
  extraConfig = "";
  private readonly rights = new Map<string, Rights>();

  constructor(
    readonly dir: string,
    readonly port: number,
    private readonly env: Env,
    root = "deploy",
  ) {
    mkdirSync(join(dir, "keys"), { recursive: true });
    const [discover, responses] = [`${root}.discover`, `${root}.responses.>`];
    this.addUser("admin", { publish: [`${root}.test.>`, `${root}.prod.>`, discover], subscribe: [responses] });
    this.addUser("mcp", { publish: [`${root}.test.>`, discover], subscribe: [responses] });
    this.addUser("listener", { publish: [responses], subscribe: [`${root}.*.>`, discover] });
    this.addUser("anything", { publish: [">"], subscribe: [">"] });
  }

  get url() {
    return `nats://127.0.0.1:${this.port}`;
  }

  /** Makes this the first node of a cluster with the same users, and returns all nodes. */
  async grow(count: number) {
    if (count === 1) return [this];
    const nodes: NatsServer[] = [this];
    while (nodes.length < count)
      nodes.push(Object.assign(Object.create(this), { port: await freePort(), process: undefined }));
    const ports = await Promise.all(nodes.map(() => freePort()));
    for (const [index, node] of nodes.entries()) {
      const routes = ports.filter((_, other) => other !== index).map((port) => `"nats://127.0.0.1:${port}"`);
      node.extraConfig = `cluster { name: lab, listen: "127.0.0.1:${ports[index]}", routes: [${routes.join(", ")}] }`;
    }
    return nodes;
  }

  key(user: string) {
    return join(this.dir, "keys", `${user}.nkey`);
  }

  /** Counts from the next start. */
  addUser(user: string, rights: Rights) {
    if (!existsSync(this.key(user))) this.publicKeys.set(user, writeKey(this.key(user)));
    this.rights.set(user, rights);
  }

  removeUser(user: string) {
    this.rights.delete(user);
  }

  /** `authorization` replaces the lab's own users. */
  async start(authorization = this.authorization()) {
    this.process = new Process(["nats-server", "-c", this.writeConfig(authorization)], { env: this.env });
    await this.process.prints("Server is ready");
  }

  reload() {
    this.writeConfig(this.authorization());
    this.process?.child.kill("SIGHUP");
  }

  private writeConfig(authorization: string) {
    const file = join(this.dir, `nats-${this.port}.conf`);
    writeFileSync(file, `listen: "127.0.0.1:${this.port}"\n${authorization}\n${this.extraConfig}\n`);
    return file;
  }

  async stop() {
    await this.process?.stop("SIGKILL");
  }

  async restart(authorization?: string) {
    await this.stop();
    await this.start(authorization);
  }

  authorization() {
    const users = [...this.rights].map(([user, permissions]) => ({ nkey: this.publicKeys.get(user), permissions }));
    return `authorization: ${JSON.stringify({ users, timeout: 20 }, null, 1)}`;
  }
}
