import { fstatSync } from "node:fs";
import { choice, cleanText } from "@homelab-deploy/protocol";
import { createConsola, LogLevels } from "consola/core";
import { withDefault } from "./flags.ts";

const PRIORITIES = { error: 3, warn: 4, info: 6, debug: 7 } as const;
type Level = keyof typeof PRIORITIES;
type Format = "logfmt" | "json";

export type Fields = Record<string, string | number | boolean | null | undefined>;
export type Log = Record<Level, (event: string, fields?: Fields) => void>;

export const logFlags = {
  "log-format": withDefault(choice(["logfmt", "json"]), "logfmt", {
    hint: "logfmt|json",
    about: "The form of log lines",
  }),
  "log-level": withDefault(choice(["error", "warn", "info", "debug"]), "info", {
    hint: "LEVEL",
    about: "error, warn, info or debug",
  }),
};

/** Writes one line per event to stderr. */
export function createLog(format: Format, level: Level): Log {
  const journal = writesToJournal();
  return createConsola({
    level: LogLevels[level],
    // Every event gets its line, equal ones too.
    throttle: 0,
    reporters: [
      {
        log: ({ type, args: [event, fields], date }) => {
          const line = formatLogLine(format, { time: date.toISOString(), level: type, event, ...fields });
          process.stderr.write(journal ? `<${PRIORITIES[type as Level]}>${line}\n` : `${line}\n`);
        },
      },
    ],
  });
}

export function formatLogLine(format: Format, fields: Fields): string {
  const entries = Object.entries(fields)
    .filter(([, value]) => value !== undefined && value !== null)
    .map(([key, value]) => [key, typeof value === "string" ? cleanText(value, 2000) : value] as const);
  if (format === "json") return JSON.stringify(Object.fromEntries(entries));
  return entries
    .map(([key, value]) => `${key}=${/^[\w./:@+,-]+$/.test(String(value)) ? value : JSON.stringify(value)}`)
    .join(" ");
}

/** The variable is inherited, so it counts only while it names this very stderr. */
function writesToJournal(): boolean {
  if (!process.env.JOURNAL_STREAM) return false;
  const { dev, ino } = fstatSync(2);
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}
