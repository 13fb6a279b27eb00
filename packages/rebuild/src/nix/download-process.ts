import { spawn } from "node:child_process";
import { closeSync, constants, openSync, readSync, rmSync } from "node:fs";
import { errnoOf, Fault, messageOf } from "@homelab-deploy/protocol";
import { endTree, TREE_VARIABLE } from "../process/processes.ts";
import { type Command, capture, type Exit, findTool } from "../process/run.ts";

const PIPE_BYTES = 64 * 1024;
/** Often enough that Nix seldom finds the pipe full. */
const READ_EVERY_MS = 10;

/**
 * Runs a command with its stderr in a named pipe at `path`. A file would lose the one line that matters when the disk
 * is full. A child's own pipe wakes us for each of Nix's 100,000 lines, which costs a third as much as the download.
 */
export async function runPiped(command: Command, path: string, onLines: (lines: string[]) => void): Promise<Exit> {
  const { argv, cwd, signal, tree = crypto.randomUUID() } = command;
  const env = { ...command.env, [TREE_VARIABLE]: tree };
  using pipe = await openPipe(path, command);
  signal?.throwIfAborted();
  const child = spawn(findTool(argv[0], env), argv.slice(1), {
    cwd,
    env,
    stdio: ["ignore", "ignore", pipe.writer],
    detached: true,
  });
  const ended = Promise.withResolvers<Exit>();
  const abort = (): void => ended.reject(signal?.reason);
  child.once("error", (error) =>
    ended.reject(new Fault("missing_tool", `Cannot run ${argv[0]}: ${messageOf(error)}.`)),
  );
  child.once("exit", (code, killedBy) => ended.resolve({ code, signal: killedBy }));
  signal?.addEventListener("abort", abort, { once: true });

  let partial = "";
  const deliver = (): void => {
    const lines = (partial + pipe.read()).split("\n");
    partial = lines.pop() ?? "";
    if (lines.length > 0) onLines(lines);
  };
  const timer = setInterval(() => Promise.try(deliver).catch(ended.reject), READ_EVERY_MS);
  try {
    if (child.pid !== undefined) command.onStart?.(child.pid);
    const exit = await ended.promise.finally(() => clearInterval(timer));
    onLines((partial + pipe.read()).split("\n"));
    return exit;
  } catch (error) {
    clearInterval(timer);
    await endTree(tree, child.exitCode === null && child.signalCode === null ? child.pid : undefined);
    throw error;
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}

interface Pipe extends Disposable {
  writer: number;
  /** All that it holds now. */
  read(): string;
}

async function openPipe(path: string, { env, signal }: Command): Promise<Pipe> {
  rmSync(path, { force: true });
  const made = await capture({ argv: ["mkfifo", "-m", "600", path], env: { ...env, LC_ALL: "C" }, signal });
  if (made.code !== 0) throw Object.assign(new Error(made.stderr.trim()), { code: "EIO" });
  const reader = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  const writer = openSync(path, constants.O_WRONLY);
  rmSync(path);
  const [bytes, decoder] = [Buffer.allocUnsafe(PIPE_BYTES), new TextDecoder()];
  const read = (): string => {
    try {
      const length = readSync(reader, bytes, 0, bytes.length, null);
      // A pipe holds more where pages are larger.
      return decoder.decode(bytes.subarray(0, length), { stream: true }) + (length === bytes.length ? read() : "");
    } catch (error) {
      if (errnoOf(error) === "EAGAIN") return "";
      throw error;
    }
  };
  return { writer, read, [Symbol.dispose]: () => [reader, writer].forEach((fd) => void closeSync(fd)) };
}
