import { toggle } from "@homelab-deploy/command-line";
import { queryOrder } from "@homelab-deploy/fleet";
import { formatDuration, type UnitState } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { presentAnswers } from "../render/present.ts";
import { formatTable } from "../render/table.ts";
import { ask, targetFlags } from "../with-target.ts";

export const units: Command = defineCommand({
  about: "Lists the hosts' services, and other units that have failed. The failed ones come first.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    failed: toggle("Only those that have failed, or wait to be restarted", { typedOnly: true }),
    ...targetFlags,
  },
  examples: ["hd-deploy units web1", "hd-deploy units --tier prod --failed"],
  async run(values, context) {
    const report = await ask(values, context, queryOrder({ action: "units", failed: values.failed }));
    const rows = report.hosts.flatMap(({ hostname, units = [] }) => units.map((unit) => [hostname, ...toRow(unit)]));
    return presentAnswers(report, values, context, () =>
      rows.length > 0 ? formatTable(["HOST", "STATE", "FOR", "RESTARTS", "UNIT"], rows) : "No unit has failed.",
    );
  },
});

function toRow({ name, state, detail, age_ms, restarts }: UnitState): string[] {
  const age = age_ms === null ? "" : formatDuration(Math.round(age_ms / 1000) * 1000);
  return [
    state === "active" || detail.startsWith("auto-restart") ? detail : state,
    age,
    restarts > 0 ? `${restarts}` : "",
    name,
  ];
}
