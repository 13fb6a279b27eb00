import { columnsOf, wrap } from "@homelab-deploy/command-line";
import type { PlacedFinding } from "@homelab-deploy/fleet";
import { plural } from "@homelab-deploy/protocol";
import { paint } from "./style.ts";

const MARKS = { ok: ["green", "✔"], warning: ["yellow", "!"], error: ["red", "✖"] } as const;

/** The client's own findings, then each host's under its name. */
export function formatFindings(findings: PlacedFinding[]): string {
  const width = Math.min(24, Math.max(...findings.map(({ topic }) => topic.length)));
  const columns = columnsOf(process.stdout);
  const sections = [...Map.groupBy(findings, ({ hostname }) => hostname)].map(([hostname, own]) => {
    const indent = hostname === null ? "" : "  ";
    const lines = own.map(({ level, topic, message }) => {
      const [colour, mark] = MARKS[level];
      const lead = `${indent}${paint(colour, mark)} ${topic.padEnd(width)}  `;
      return wrap(message, columns, { lead, indent: " ".repeat(columns - width < 50 ? 4 : indent.length + width + 4) });
    });
    return [...(hostname === null ? [] : [paint("bold", hostname)]), ...lines].join("\n");
  });
  const [errors = 0, warnings = 0] = ["error", "warning"].map(
    (level) => findings.filter((each) => each.level === level).length,
  );
  return [
    ...sections,
    errors + warnings === 0 ? "All is well." : `${plural(errors, "problem")}, ${plural(warnings, "warning")}.`,
  ].join("\n\n");
}
