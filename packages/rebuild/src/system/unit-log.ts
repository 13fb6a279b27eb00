// Reads systemd's journal.
import { cleanLine, Fault, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { capture, type Environment } from "../process/run.ts";

const DEADLINE_MS = 20_000;
const UNIT_TYPE = /\.(service|socket|timer|path|mount|automount|swap|target|device|scope|slice)$/;

/** journalctl gives text with control characters as bytes. */
const Field = v.fallback(
  v.union([
    v.string(),
    v.pipe(
      v.array(v.number()),
      v.transform((bytes) => Buffer.from(bytes).toString()),
    ),
  ]),
  "[too long to show]",
);
const Entry = v.object({ __REALTIME_TIMESTAMP: v.string(), MESSAGE: Field, SYSLOG_IDENTIFIER: v.optional(Field, "") });
const UnitWarning = v.object({ UNIT: v.string(), INVOCATION_ID: v.string(), MESSAGE: v.string() });

export interface LogEntry {
  /** Microseconds since 1970. */
  at: number;
  program: string;
  text: string;
}

export interface LogQuery {
  unit: string;
  /** Leaves out what systemd says about the unit. */
  ownOnly?: boolean;
  /** Only entries from then on, in microseconds since 1970. */
  from: number;
  count: number;
}

export function fullUnitName(name: string): string {
  return UNIT_TYPE.test(name) ? name : `${name}.service`;
}

/** A service also matches by its name without the type. */
export function matchesUnit(name: string, patterns: string[]): boolean {
  const globs = patterns.map((pattern) => new Bun.Glob(pattern.replaceAll("\\", "\\\\")));
  return globs.some((glob) => glob.match(name) || glob.match(name.replace(/\.service$/, "")));
}

/** A unit's last entries, the oldest first. */
export async function readUnitLog({ unit, ownOnly, from, count }: LogQuery, env: Environment): Promise<LogEntry[]> {
  const since = `--since=@${Math.floor(from / 1e6)}.${String(from % 1e6).padStart(6, "0")}`;
  // Only in reverse do all versions give the last entries since a time, and not the first.
  const flags = [
    "--reverse",
    `--lines=${count}`,
    "--output-fields=MESSAGE,SYSLOG_IDENTIFIER",
    ...(from > 0 ? [since] : []),
  ];
  const entries = await readJournal([...flags, ownOnly ? `_SYSTEMD_UNIT=${unit}` : `--unit=${unit}`], Entry, env);
  return entries.reverse().map((entry) => ({
    at: Number(entry.__REALTIME_TIMESTAMP),
    program: entry.SYSLOG_IDENTIFIER,
    text: entry.MESSAGE,
  }));
}

/** The sockets that have lost an address in a reload, with the id of that run. systemd says so only in its log. */
export async function readSocketsCutOff(env: Environment): Promise<Map<string, string>> {
  const entries = await readJournal(["--boot", "--lines=200", "_PID=1", "PRIORITY=4"], UnitWarning, env);
  const cutOff = entries.filter(({ MESSAGE }) => MESSAGE.endsWith("functional until restarted."));
  return new Map(cutOff.map((entry) => [entry.UNIT, entry.INVOCATION_ID]));
}

/** Leaves out the entries that do not fit the schema. */
async function readJournal<T>(args: string[], schema: v.GenericSchema<unknown, T>, env: Environment): Promise<T[]> {
  const { code, stdout, stderr } = await capture({
    argv: ["journalctl", "--output=json", "--quiet", ...args],
    env: { ...env, SYSTEMD_COLORS: "0" },
    signal: AbortSignal.timeout(DEADLINE_MS),
  });
  if (code !== 0) throw new Fault("internal_error", `journalctl has failed: ${cleanLine(stderr)}`);
  return stdout.split("\n").flatMap((line) => {
    const { success, output } = v.safeParse(schema, parseJson(line));
    return success ? [output] : [];
  });
}
