import { existsSync, readdirSync, readFileSync } from "node:fs";
import { fromSshPublicKey } from "@homelab-deploy/protocol";
import { binary, type Env, Process, run } from "./processes.ts";
import { Sandbox } from "./sandbox.ts";

/** A place to run `hd-deploy init`, which needs no server. */
export class InitSandbox extends Sandbox {
  spawnInit(args: string[], { cwd = this.dir, env = {} as Env, program = binary("hd-deploy") } = {}) {
    const fullEnv = { ...this.env, GIT_CEILING_DIRECTORIES: this.dir, ...env };
    return new Process([program, "init", "--dir", this.path("fleet"), ...args], { env: fullEnv, cwd }).exited;
  }

  /** Runs an init that has to succeed, and returns its JSON. */
  async init(args: string[] = [], options = {}) {
    const done = await this.spawnInit([...args, "--json"], options);
    if (done.code !== 0) throw new Error(done.output);
    return done.json;
  }

  read(name: string) {
    return readFileSync(this.path(`fleet/${name}`), "utf8");
  }

  /** Every file of the fleet's directory, with its content. */
  get files() {
    if (!existsSync(this.path("fleet"))) return {};
    const names = readdirSync(this.path("fleet"), { recursive: true }).filter((name) => name !== "keys");
    return Object.fromEntries(names.map((name) => [name, this.read(name)]));
  }

  /** A new SSH key. Only an Ed25519 key has an `nkey`. */
  async sshKey(name: string, type = "ed25519") {
    const file = this.path(name);
    await run([
      "ssh-keygen",
      "-q",
      "-t",
      type,
      ...(type === "rsa" ? ["-b", "1024"] : []),
      "-N",
      "",
      "-C",
      "",
      "-f",
      file,
    ]);
    const text = readFileSync(`${file}.pub`, "utf8").trim();
    return { file, pub: `${file}.pub`, text, nkey: fromSshPublicKey(text) };
  }
}

export const hostFlags = (...hosts: string[]) => hosts.flatMap((host) => ["--host", host]);
