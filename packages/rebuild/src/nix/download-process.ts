import { spawn } from "node:child_process";
import { Fault, messageOf } from "@homelab-deploy/protocol";
import { endTree, TREE_VARIABLE } from "../process/processes.ts";
import { type Command, type Exit, findTool } from "../process/run.ts";

/** The SSH master of one of the host's substituters may hold the pipe open for ever. */
const PIPE_GRACE_MS = 1000;

/** Runs a command with its stderr in a pipe. A file would lose the one line that matters when the disk is full. */
export async function runPiped(command: Command, onLines: (lines: string[]) => void): Promise<Exit> {
  const { argv, cwd, signal, tree = crypto.randomUUID() } = command;
  signal?.throwIfAborted();
  const env = { ...command.env, [TREE_VARIABLE]: tree };
  const child = spawn(findTool(argv[0], env), argv.slice(1), {
    cwd,
    env,
    stdio: ["ignore", "ignore", "pipe"],
    detached: true,
  });
  const ended = Promise.withResolvers<Exit>();
  const abort = (): void => ended.reject(signal?.reason);
  let [partial, exited] = ["", false];
  let grace: Timer | undefined;
  child.stderr.setEncoding("utf8").on("data", (text: string) => {
    const lines = (partial + text).split("\n");
    partial = lines.pop() ?? "";
    try {
      onLines(lines);
    } catch (error) {
      ended.reject(error);
    }
  });
  child.once("error", (error) =>
    ended.reject(new Fault("missing_tool", `Cannot run ${argv[0]}: ${messageOf(error)}.`)),
  );
  child.once("exit", (code, killedBy) => {
    exited = true;
    grace = setTimeout(ended.resolve, PIPE_GRACE_MS, { code, signal: killedBy });
  });
  child.once("close", (code, killedBy) => ended.resolve({ code, signal: killedBy }));
  signal?.addEventListener("abort", abort, { once: true });
  try {
    if (child.pid !== undefined) command.onStart?.(child.pid);
    const exit = await ended.promise;
    onLines([partial]);
    return exit;
  } catch (error) {
    await endTree(tree, exited ? undefined : child.pid);
    throw error;
  } finally {
    clearTimeout(grace);
    signal?.removeEventListener("abort", abort);
    child.stderr.destroy();
  }
}
