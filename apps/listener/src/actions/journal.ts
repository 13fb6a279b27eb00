import {
  cleanLine,
  didYouMean,
  Fault,
  MAX_JOURNAL_LINES,
  type Reply,
  type RequestOf,
  USUAL_JOURNAL_LINES,
} from "@homelab-deploy/protocol";
import { fullUnitName, type LogEntry, listUnits, matchesUnit, readUnitLog } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";
import { askSystemd } from "../service/systemd-queries.ts";

/** The end of a unit's journal. With the answer's `offset`, the next request gets only what is new. */
export async function journal(query: RequestOf<"journal">, { settings }: Service): Promise<Partial<Reply>> {
  const { since_ms, offset, tail } = query;
  const unit = fullUnitName(query.unit);
  // journalctl would give all the units in it.
  if (unit.endsWith(".slice")) throw new Fault("invalid_request", `${unit} is a group of units.`, "Name one of them.");
  if (!matchesUnit(unit, settings.job.journalUnits ?? [])) {
    throw new Fault(
      "unauthorized",
      `This host does not serve the journal of ${unit}, which may hold secrets.`,
      "Add the unit to the listener's --journal-unit (journalUnits on NixOS).",
    );
  }
  const now = Date.now();
  const from = offset ?? (since_ms ? Math.max(0, now - since_ms) * 1000 : 0);
  const count = Math.min(MAX_JOURNAL_LINES, tail || (offset || since_ms ? MAX_JOURNAL_LINES : USUAL_JOURNAL_LINES));
  const entries = await askSystemd(settings, () => readUnitLog({ unit, from, count }, process.env));
  if (entries.length === 0 && !offset) await askSystemd(settings, () => requireKnown(unit));

  const last = entries.at(-1);
  const warnings = entries.length === MAX_JOURNAL_LINES ? [`only the last ${count} lines are shown`] : undefined;
  return { lines: entries.map(formatEntry), offset: last ? last.at + 1 : (offset ?? now * 1000), warnings };
}

/** A misspelt name must not look like a quiet service. */
async function requireKnown(unit: string): Promise<void> {
  const names = (await listUnits(process.env)).map(({ name }) => name);
  if (names.includes(unit) || (await readUnitLog({ unit, from: 0, count: 1 }, process.env)).length > 0) return;
  const [stem, stems] = [stemOf(unit), names.map(stemOf)];
  throw new Fault(
    "unknown_unit",
    `The journal has nothing of ${unit}.${didYouMean(stem, stems)}`,
    "units lists the services.",
  );
}

function stemOf(name: string): string {
  return name.replace(/\.service$/, "");
}

function formatEntry({ at, program, text }: LogEntry): string {
  return cleanLine(`${new Date(at / 1000).toISOString().replace(/\.\d+/, "")} ${program}: ${text}`);
}
