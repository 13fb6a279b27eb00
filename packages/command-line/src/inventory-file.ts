import { describeIssue, Inventory, isRecord, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { nameKey, type Place, placesIn, plainSpaces, readTextFile } from "./text-file.ts";

export function readInventory(file: string): Inventory {
  const text = plainSpaces(readTextFile(file));
  try {
    return parseInventory(JSON.parse(text), placesIn(text, file));
  } catch (cause) {
    if (!(cause instanceof SyntaxError)) throw cause;
    throw new UsageProblem(
      `${file}, line ${brokenLine(text)}: ${messageOf(cause)}.`,
      'An inventory reads: {"ns1": {"tier": "prod"}}',
    );
  }
}

export function parseInventory(value: unknown, place: Place): Inventory {
  const tidied = isRecord(value)
    ? Object.fromEntries(Object.entries(value).map(([name, host]) => [name.trim(), tidyHost(host)]))
    : value;
  const parsed = v.safeParse(Inventory, Array.isArray(value) ? null : tidied, { abortEarly: true });
  if (parsed.success) return parsed.output;
  const [{ path = [], input }] = parsed.issues;
  // A key that is missing has no line, and the search would find the next host's.
  const keys = path.slice(0, input === undefined ? -1 : undefined).map(({ key }) => String(key));
  throw new UsageProblem(`${place(...keys)}: ${keys.length > 0 ? "" : "it "}${describeIssue(parsed.issues)}`);
}

function tidyHost(host: unknown): unknown {
  if (!isRecord(host)) return host;
  const entries = Object.entries(host).map(([field, value]) => {
    const name = nameKey(field);
    if (typeof value !== "string") return [name, value];
    return [name, name === "tier" ? nameKey(value) : value.trim() || null];
  });
  return Object.fromEntries(entries);
}

/**
 * JSON.parse gives no position. So a marker is put after each line in turn: if the error is not about the marker, the
 * mistake comes before it.
 */
function brokenLine(text: string): number {
  const lines = text.trimEnd().split("\n");
  const fails = (count: number): boolean => {
    try {
      return JSON.parse(`${lines.slice(0, count).join("\n")}\n§`);
    } catch (error) {
      return !messageOf(error).includes("§");
    }
  };
  return lines.findIndex((_, index) => fails(index + 1)) + 1 || lines.length;
}
