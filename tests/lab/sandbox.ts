import { mkdirSync, mkdtempSync, realpathSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { type Env, kill, processesWith, run } from "./processes.ts";
import { until } from "./wait.ts";

export const NIX_CONF = `
experimental-features = nix-command flakes
sandbox = false
substituters =
build-users-group =
fsync-metadata = false
build-poll-interval = 1
`;

/** A temporary directory with its own home, Nix store and git identity: nothing in it touches the machine's. */
export class Sandbox {
  readonly dir = realpathSync(mkdtempSync(join(tmpdir(), "hd-lab-")));
  readonly env: Env;

  constructor() {
    for (const name of ["home", "tmp", "nix/etc"]) mkdirSync(this.path(name), { recursive: true });
    writeFileSync(this.path("nix/etc/registry.json"), '{"version": 2, "flakes": []}');
    writeFileSync(this.path("nix/etc/nix.conf"), `${NIX_CONF}flake-registry = ${this.path("nix/etc/registry.json")}\n`);
    writeFileSync(
      this.path("home/.gitconfig"),
      "[user]\nname = Lab\nemail = lab@example.invalid\n[maintenance]\nauto = false\n[receive]\nautogc = false\n[init]\ntemplateDir =\n",
    );
    this.env = {
      LAB_ID: basename(this.dir),
      PATH: `${this.path("bin")}:${process.env.PATH}:/usr/sbin`,
      LANG: "C.UTF-8",
      HOME: this.path("home"),
      TMPDIR: this.path("tmp"),
      GIT_CONFIG_NOSYSTEM: "1",
      NIX_REMOTE: "local",
      NIX_STORE_DIR: this.path("nix/store"),
      NIX_STATE_DIR: this.path("nix/var"),
      NIX_LOG_DIR: this.path("nix/log"),
      NIX_CONF_DIR: this.path("nix/etc"),
    };
  }

  path(name: string) {
    return join(this.dir, name);
  }

  /** Writes a file, and returns its path. */
  write(name: string, content: string | Uint8Array, mode = 0o644) {
    mkdirSync(join(this.path(name), ".."), { recursive: true });
    writeFileSync(this.path(name), content, { mode });
    return this.path(name);
  }

  /** Every process started here, directly or not. */
  get processes() {
    return processesWith(`LAB_ID=${this.env.LAB_ID}`);
  }

  async [Symbol.asyncDispose]() {
    await until(() => this.processes.map((pid) => kill(pid)).length === 0, "the lab's processes to end");
    await run(["sh", "-c", 'chmod -R u+w "$1"; rm -rf "$1"', "sh", this.dir]);
  }
}
