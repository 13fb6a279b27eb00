import { cleanLine } from "@homelab-deploy/protocol";
import { fullUnitName, matchesUnit, readUnitLog, unitsBlamed } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

const MAX_UNITS = 5;
const LINES_PER_UNIT = 8;
/** Leaves a message room for the verdicts, and for what the rollback has done. */
const MAX_TEXT = 4000;

export interface Quotes {
  lines: string[];
  /** The failing units whose journal this host does not serve. */
  withheld: string[];
}

/** What failing units have logged since the job began. It is read before a rollback adds the old system's lines. */
export async function quoteUnits(ill: string[], { settings, job, env }: JobContext): Promise<Quotes> {
  const units = [...new Set(ill.map(fullUnitName))];
  const served = units.filter((unit) => matchesUnit(unit, settings.journalUnits ?? []));
  const quoted = served.slice(0, MAX_UNITS);
  const width = Math.min(300, Math.floor(MAX_TEXT / quoted.length / LINES_PER_UNIT));
  const quote = async (unit: string): Promise<string[]> => {
    const query = { unit, from: job.record.created * 1000, count: LINES_PER_UNIT };
    // systemd's own lines about restarts would crowd out the unit's, but are all that there is of one that never ran.
    const own = await readUnitLog({ ...query, ownOnly: true }, env);
    const entries = own.length > 0 ? own : await readUnitLog(query, env);
    return entries.length > 0
      ? [`The last lines of ${unit}:`, ...entries.map(({ text }) => `  ${cleanLine(text, width)}`)]
      : [];
  };
  const lines = await Promise.all(quoted.map((unit) => quote(unit).catch(() => [])));
  return { lines: lines.flat(), withheld: units.filter((unit) => !served.includes(unit)) };
}

/** The switch ends with the status of its failed units, whose journals this host may not serve. */
export function withoutWithheld(message: string, { settings, system }: JobContext): string {
  const lines = message.split("\n");
  const at = lines.findLastIndex((line) => line.startsWith("warning: the following units failed"));
  const served = unitsBlamed(lines.slice(at, at + 1))?.every((unit) => matchesUnit(unit, settings.journalUnits ?? []));
  return at < 0 || served || !system.hasSystemd ? message : lines.slice(0, at + 1).join("\n");
}
