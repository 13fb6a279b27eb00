import { type ChildProcess, type StdioOptions, spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import { constants } from "node:os";
import type { Readable } from "node:stream";
import { Fault, messageOf } from "@homelab-deploy/protocol";
import { OutputReader } from "./output-reader.ts";
import { endTree, TREE_VARIABLE } from "./processes.ts";

export type Environment = Record<string, string | undefined>;

export interface Command {
  argv: [string, ...string[]];
  env: Environment;
  cwd?: string;
  /** Aborting ends the command's whole process tree, and throws the signal's reason. */
  signal?: AbortSignal;
  /** Names the process tree, so that someone else can end it later. */
  tree?: string;
  onStart?(pid: number): void;
  /** For a command whose work can outlast it: waits for that work, and gives its exit in place of the command's. */
  awaitWork?(exit: Exit): Promise<Exit>;
  /** For a command that is slow to exit: once this holds, it has succeeded, and is left to end by itself. */
  isDone?(): boolean;
}

export interface Exit {
  code: number | null;
  signal: string | null;
}

export interface Captured extends Exit {
  stdout: string;
  stderr: string;
}

/** Room for the refs of a repository with hundreds of thousands of them. */
const MAX_CAPTURE_BYTES = 32 * 1024 * 1024;
/** A daemon that the command left behind, such as an SSH master, may hold its pipes open for ever. */
const PIPE_GRACE_MS = 1000;
const READ_EVERY_MS = 50;

export function findTool(name: string, env: Environment): string {
  const path = Bun.which(name, { PATH: env.PATH ?? "" });
  if (path) return path;
  if (name.includes("/"))
    throw new Fault("missing_tool", `${name} is not an executable file.`, "Correct the listener's settings.");
  throw new Fault(
    "missing_tool",
    `${name} is not on the listener's PATH.`,
    "Install it, or add it to the PATH of the listener.",
  );
}

/** Runs a short command and returns what it printed, or with `lastBytes` only the end of that. */
export async function capture(command: Command, lastBytes?: number): Promise<Captured> {
  const { child, exited } = start(command, ["ignore", "pipe", "pipe"]);
  const [stdout, stderr] = [collect(child.stdout, lastBytes), collect(child.stderr)];
  const closed = new Promise((resolve) => child.once("close", resolve));
  const exit = await exited;
  const timer = setTimeout(() => child.emit("close"), PIPE_GRACE_MS);
  await closed;
  clearTimeout(timer);
  return { ...exit, stdout: stdout(), stderr: stderr() };
}

/** Runs a long command with its output in a file: an activation dies half done if its output pipe closes. */
export async function runLogged(command: Command, file: string, onLines: (lines: string[]) => void): Promise<Exit> {
  const fd = openSync(file, "a+", 0o600);
  const reader = new OutputReader(fd, onLines);
  const done = Promise.withResolvers<Exit>();
  const timer = setInterval(() => {
    reader.read();
    if (command.isDone?.()) done.resolve({ code: 0, signal: null });
  }, READ_EVERY_MS);
  try {
    const exit = await Promise.race([start(command, ["ignore", fd, fd]).exited, done.promise]);
    return command.awaitWork ? await command.awaitWork(exit) : exit;
  } finally {
    clearInterval(timer);
    reader.finish();
    closeSync(fd);
  }
}

export function describeExit({ code, signal }: Exit): string {
  if (signal) return `was killed by ${signal}`;
  // A shell passes on its child's death as 128 + n, and Python as 256 - n.
  const passedOn = Object.entries(constants.signals).find(([, n]) => n < 16 && (code === 128 + n || code === 256 - n));
  return `exited with status ${code}${passedOn && code !== 255 ? ` (a process was killed by ${passedOn[0]})` : ""}`;
}

function start(command: Command, stdio: StdioOptions): { child: ChildProcess; exited: Promise<Exit> } {
  const { argv, cwd, signal, tree = crypto.randomUUID() } = command;
  signal?.throwIfAborted();
  const env = { ...command.env, [TREE_VARIABLE]: tree };
  // A session of its own has no terminal, so nothing in it can prompt.
  const child = spawn(findTool(argv[0], env), argv.slice(1), { cwd, env, stdio, detached: true });
  if (child.pid !== undefined) command.onStart?.(child.pid);
  const exited = new Promise<Exit>((resolve, reject) => {
    const abort = (): void => void endTree(tree, child.pid).finally(() => reject(signal?.reason));
    signal?.addEventListener("abort", abort, { once: true });
    child.once("error", (error) => reject(new Fault("missing_tool", `Cannot run ${argv[0]}: ${messageOf(error)}.`)));
    child.once("exit", (code, killedBy) => {
      signal?.removeEventListener("abort", abort);
      if (!signal?.aborted) resolve({ code, signal: killedBy });
    });
  });
  return { child, exited };
}

function collect(stream: Readable | null, lastBytes?: number): () => string {
  const chunks: Buffer[] = [];
  let size = 0;
  stream?.on("data", (chunk: Buffer) => {
    size += chunk.length;
    if (size <= MAX_CAPTURE_BYTES) chunks.push(chunk);
    while (lastBytes && size - (chunks[0]?.length ?? 0) >= lastBytes) size -= chunks.shift()?.length ?? 0;
  });
  return () => {
    stream?.destroy();
    return Buffer.concat(chunks)
      .subarray(lastBytes ? -lastBytes : 0)
      .toString();
  };
}
