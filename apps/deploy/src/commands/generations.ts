import { queryOrder } from "@homelab-deploy/fleet";
import { type Generation, shortCommit } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { presentAnswers } from "../render/present.ts";
import { fitsTerminal, formatTable, formatTime } from "../render/table.ts";
import { ask, targetFlags } from "../with-target.ts";

const HEADER = ["HOST", "GEN", "CREATED", "COMMIT", "STATE", "SYSTEM"];

export const generations: Command = defineCommand({
  about: "Lists the hosts' system generations.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: targetFlags,
  examples: ["hd-deploy generations ns1"],
  async run(values, context) {
    const report = await ask(values, context, queryOrder({ action: "generations" }));
    const rows = report.hosts.flatMap(({ hostname, generations = [] }) =>
      generations.map((each) => [hostname, ...toRow(each)]),
    );
    // A store path is wider than most terminals, and its name says more than its hash.
    const shown = fitsTerminal(HEADER, rows) ? rows : rows.map((row) => row.with(-1, nameOf(row.at(-1) ?? "")));
    return presentAnswers(report, values, context, () => formatTable(HEADER, shown, { movable: ["SYSTEM"] }));
  },
});

function nameOf(storePath: string): string {
  return storePath.replace(/^.*\/[0-9a-z]{32}-/, "");
}

function toRow(generation: Generation): string[] {
  const states = (["running", "default", "booted"] as const).filter((state) => generation[state]);
  return [
    `${generation.number}`,
    formatTime(generation.created),
    shortCommit(generation.commit ?? ""),
    states.join(", "),
    generation.system,
  ];
}
