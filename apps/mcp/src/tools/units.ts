import { queryOrder } from "@homelab-deploy/fleet";
import { cleanLine, formatDuration, succeeded, type UnitState } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { hostOrAll, readingSelection } from "../parameters.ts";
import { answerResult, quoteHost } from "../results.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS } from "../tiered-tool.ts";
import { described, type Tool } from "../tool.ts";

/** For all hosts together. */
const MAX_UNITS_SHOWN = 150;

export function unitsTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "units",
    title: "List services",
    description: "Lists the hosts' systemd services with state, age and restarts, failed ones first.",
    annotations: READS,
    parameters: {
      ...hostOrAll,
      failed: v.optional(described(v.boolean("must be true or false."), "Only failed units")),
    },
    async run(input, call) {
      const order = queryOrder({ action: "units", failed: input.failed });
      const report = await call.reach(readingSelection(input), (target) => target.send(order));
      const answers = report.hosts.filter(succeeded);
      const share = Math.max(3, Math.floor(MAX_UNITS_SHOWN / answers.length));
      const hosts = answers.map(({ hostname, units = [] }) => ({
        hostname,
        failed: units.filter(({ failed }) => failed).length,
        units: units.slice(0, share).map((unit) => ({ ...unit, name: cleanLine(unit.name, 100) })),
        not_shown: units.length > share ? units.length - share : undefined,
      }));
      const lines = hosts.flatMap(({ hostname, failed, units, not_shown }) => [
        `${hostname}: ${failed} failed${not_shown ? `; ${not_shown} more are not shown` : ""}`,
        ...units.map(describe).flatMap(quoteHost),
      ]);
      return answerResult(report, hosts, lines, "For a service's journal, call logs with hostname and unit.");
    },
  });
}

function describe({ name, state, detail, age_ms, restarts }: UnitState): string {
  const age = age_ms === null ? "" : ` for ${formatDuration(age_ms)}`;
  return `${name}: ${state} (${detail})${age}${restarts > 0 ? `, restarts: ${restarts}` : ""}`;
}
