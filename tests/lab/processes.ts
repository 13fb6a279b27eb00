import { spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { until } from "./wait.ts";

export const REPOSITORY = join(import.meta.dir, "../..");

export function binary(name: "hd-listener" | "hd-deploy" | "hd-mcp") {
  return join(process.env.LAB_BINARIES ?? join(REPOSITORY, "dist"), name);
}

export type Env = Record<string, string | undefined>;

/** A process whose output is kept. */
export class Process {
  stdout = "";
  stderr = "";
  code: number | null | undefined;
  readonly child;
  readonly exited: Promise<this>;

  constructor(argv: string[], options: { env?: Env; cwd?: string; input?: string } = {}) {
    this.child = spawn(argv[0], argv.slice(1), { env: options.env, cwd: options.cwd });
    this.child.stdin.on("error", () => {}).end(options.input);
    this.child.stdout.setEncoding("utf8").on("data", (text) => {
      this.stdout += text;
    });
    this.child.stderr.setEncoding("utf8").on("data", (text) => {
      this.stderr += text;
    });
    this.exited = new Promise((resolve, reject) => {
      this.child.once("error", reject).once("close", (code) => {
        this.code = code;
        resolve(this);
      });
    });
  }

  get pid() {
    return this.child.pid as number;
  }

  get output() {
    return this.stdout + this.stderr;
  }

  get json() {
    try {
      return JSON.parse(this.stdout);
    } catch {
      throw new Error(`Expected JSON, and got:\n${this.output}`);
    }
  }

  async prints(text: string | RegExp) {
    const found = () => (typeof text === "string" ? this.output.includes(text) : text.test(this.output));
    await until(
      () => found() || this.code !== undefined,
      () => `${text} in:\n${this.output}`,
    );
    if (!found()) throw new Error(`It ended with ${this.code} and without ${text}:\n${this.output}`);
  }

  stop(signal: NodeJS.Signals = "SIGTERM") {
    this.child.kill(signal);
    return this.exited;
  }
}

/** Runs a command that has to succeed, and returns its output. */
export async function run(argv: string[], options: { env?: Env; cwd?: string; input?: string } = {}) {
  const done = await new Process(argv, options).exited;
  if (done.code !== 0) throw new Error(`${argv.join(" ")} exited with ${done.code}:\n${done.output}`);
  return done.stdout.trim();
}

/** The living processes that carry a variable, which is how a lab knows its own. */
export function processesWith(variable: string) {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .map(Number)
    .filter((pid) => readProc(pid, "environ").split("\0").includes(variable));
}

export function isRunning(pid: number) {
  return /\) [^ZX] /.test(readProc(pid, "stat"));
}

export function readProc(pid: number, file: string) {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch {
    return "";
  }
}

export function kill(pid: number, signal: NodeJS.Signals = "SIGKILL") {
  try {
    process.kill(pid, signal);
  } catch {
    // It has ended by itself.
  }
}

const handedOut = new Set<number>();

/** Below the kernel's range for outgoing connections, so that none of those takes it while a server restarts. */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = 10_000 + Math.floor(Math.random() * 20_000);
    if (handedOut.has(port)) continue;
    handedOut.add(port);
    const server = createServer();
    const free = await new Promise((resolve) =>
      server.once("error", () => resolve(false)).listen(port, "127.0.0.1", () => resolve(true)),
    );
    if (!free) continue;
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}
