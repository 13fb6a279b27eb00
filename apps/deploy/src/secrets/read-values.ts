// Runs the commands that print secrets. No error quotes a command or its output, because either may hold one.
import { spawn } from "node:child_process";
import type { Environment } from "@homelab-deploy/command-line";
import { formatBytes, formatDuration, MAX_PUSH_BYTES, MAX_SECRET_BYTES, Problem } from "@homelab-deploy/protocol";
import type { Commands } from "./choose.ts";

/** Long enough for the user to fetch and touch a hardware key. */
const DEADLINE_MS = 10 * 60_000;
const NOTHING_SENT = "Nothing was sent to any host.";

/** Each command runs once, and one at a time, so that their prompts do not mix. */
export async function readValues(
  commands: Commands,
  env: Environment,
  signal: AbortSignal,
): Promise<Map<string, Map<string, Buffer>>> {
  const printed = new Map<string, Buffer>();
  const byHost = new Map<string, Map<string, Buffer>>();
  for (const [hostname, secrets] of commands) {
    const values = new Map<string, Buffer>();
    for (const [name, command] of secrets) {
      const value = printed.get(command) ?? (await run(command, `${name} for ${hostname}`, env, signal));
      printed.set(command, value);
      values.set(name, value);
    }
    if ([...values.values()].reduce((sum, { length }) => sum + length, 0) > MAX_PUSH_BYTES) {
      throw new Problem(
        `The secrets of ${hostname} are more than the ${formatBytes(MAX_PUSH_BYTES)} of one push. ${NOTHING_SENT}`,
        "Push a few at a time, with --only.",
      );
    }
    byHost.set(hostname, values);
  }
  return byHost;
}

function run(command: string, secret: string, env: Environment, signal: AbortSignal): Promise<Buffer> {
  signal.throwIfAborted();
  const { promise, resolve, reject } = Promise.withResolvers<Buffer>();
  const fail = (how: string, remedy: string = "Run it by hand: it must print the value."): void =>
    reject(new Problem(`The command of the secret ${secret} ${how}. ${NOTHING_SENT}`, remedy));
  // It keeps the terminal, to ask for a passphrase.
  const child = spawn("/bin/sh", ["-c", command], { env, stdio: ["inherit", "pipe", "inherit"] });
  const chunks: Buffer[] = [];
  let size = 0;
  child.stdout.on("data", (chunk: Buffer) => {
    size += chunk.length;
    if (size <= MAX_SECRET_BYTES) chunks.push(chunk);
    else fail(`printed more than ${formatBytes(MAX_SECRET_BYTES)}`, "Send a key instead, and encrypt the file to it.");
  });
  child.once("error", reject);
  child.once("close", (code, killedBy) => {
    const value = Buffer.concat(chunks);
    if (code !== 0) fail(killedBy ? `was killed by ${killedBy}` : `failed with status ${code}`);
    // `echo "$UNSET"` prints a line break.
    else if (size <= 2 && /^(\r?\n)?$/.test(value.toString())) fail("printed nothing");
    else resolve(value);
  });
  const timer = setTimeout(() => fail(`did not end within ${formatDuration(DEADLINE_MS)}`), DEADLINE_MS);
  const abort = (): void => reject(signal.reason);
  signal.addEventListener("abort", abort);
  return promise.finally(() => {
    clearTimeout(timer);
    signal.removeEventListener("abort", abort);
    child.kill();
    child.stdout.destroy();
  });
}
