// The log of a derivation that has failed, of which Nix itself shows only the last lines.
import { cleanLine, MAX_JOB_LOG_BYTES, MAX_LINE_LENGTH } from "@homelab-deploy/protocol";
import { type Command, capture } from "../process/run.ts";

/** Leaves room in the job's log for what comes before and after. */
const MAX_LOG_BYTES = (MAX_JOB_LOG_BYTES * 3) / 4;
/** A log of up to this many lines is shown whole. */
const SHORT_LOG = 10;
const CAUSES_AT_EACH_END = 3;
const LAST_LINES = 4;

/** How compilers, test runners and shells say what is wrong, as against `-Werror` or `checking for error.h`. */
const CAUSE =
  /\b(error|fatal|panic)(\[\w+\]| [A-Z]+\d+)?:|\w(Error|Exception): |\b(ERROR|FATAL|FAIL|FAILED)\b|\[emerg\]|panicked at|undefined reference|: (command )?not found|No such file or|Permission denied|No space left|Segmentation fault|Killed/;
const ANY_CASE_CAUSE = /^\s*(error|fatal|cannot|could not|failed to)\b/i;
const HARMLESS = /^(checking |patchelf: )|\bwarning:|^# (X?FAIL|ERROR): +0$/i;

/** The log's lines, or its last ones if it is very long. Empty where Nix has kept none. */
export async function readBuildLog(derivation: string, command: Omit<Command, "argv">): Promise<string[]> {
  // Unlike `nix log`, this asks no substituter, whose log would be that of a build that succeeded.
  const argv: Command["argv"] = ["nix-store", "--read-log", derivation];
  const { code, stdout } = await capture({ ...command, argv }, MAX_LOG_BYTES + 1);
  if (code !== 0) return [];
  // As on a terminal, and in Nix's own quotation, a carriage return starts the line again.
  const raw = stdout.split(/\r*\n/).map((line) => line.slice(line.replace(/\r$/, "").lastIndexOf("\r") + 1));
  // The first piece is the tail of some line, and may be the tail of a secret.
  if (Buffer.byteLength(stdout) > MAX_LOG_BYTES) raw[0] = "[the start of this log is left out]";
  return raw.map((line) => cleanLine(line.slice(0, 4 * MAX_LINE_LENGTH)).trimEnd()).filter(Boolean);
}

/** The lines that name a cause and the very last ones, with … for each gap. */
export function keyLines(log: string[]): string[] {
  if (log.length <= SHORT_LOG) return log;
  const causes = log.flatMap((line, at) => (namesCause(line) ? [at] : []));
  // The first error usually causes the rest, but a build may also get over an early one.
  const named = [...causes.slice(0, CAUSES_AT_EACH_END), ...causes.slice(-CAUSES_AT_EACH_END)];
  const count = Math.max(LAST_LINES, SHORT_LOG - new Set(named).size * 2);
  const last = Array.from({ length: count }, (_, back) => log.length - 1 - back);
  const chosen = [...new Set([...named, ...last])].sort((a, b) => a - b);
  return chosen.flatMap((at, index) => [...(at > (chosen[index - 1] ?? -1) + 1 ? ["…"] : []), log[at] ?? ""]);
}

function namesCause(line: string): boolean {
  return (CAUSE.test(line) || ANY_CASE_CAUSE.test(line)) && !HARMLESS.test(line);
}
