import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createUser } from "@nats-io/nkeys";
import { type Env, Process } from "./processes.ts";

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
    const file = join(this.dir, "nats.conf");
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
