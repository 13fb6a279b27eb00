import { columnsOf, wrap } from "@homelab-deploy/command-line";
import { describePlan, groupPlans, jobOrder } from "@homelab-deploy/fleet";
import { type Response, revisionFields, shortCommit } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { presentAnswers, watch } from "../render/present.ts";
import { paint } from "../render/style.ts";
import { noticeUnpushed } from "../unpushed.ts";
import { branchFlag, targetFlags, verboseFlag, withTarget } from "../with-target.ts";

export const plan: Command = defineCommand({
  about: "Builds a commit on the chosen hosts and shows what a switch would change. It activates nothing.",
  synopsis: "TARGET... [OPTIONS]",
  flags: { ...branchFlag, ...verboseFlag, ...targetFlags },
  examples: ["hd-deploy plan --tier prod --all", "hd-deploy plan ns1 --branch some/branch"],
  async run(values, context) {
    const wanted = revisionFields(values.branch);
    const order = jobOrder({ action: "plan", ...wanted }, values.verbose);
    const report = await watch(values, (shown) =>
      noticeUnpushed(wanted.revision, context, shown, (observer) =>
        withTarget(values, context, { observer }, (target) => target.send(order)),
      ),
    );
    return presentAnswers(report, values, context, () => formatPlans(report.hosts));
  },
});

function formatPlans(hosts: Response[]): string {
  const columns = columnsOf(process.stdout);
  const groups = groupPlans(hosts).map(({ hostnames, commit, plan }) => {
    const title = `${paint("bold", hostnames.join(", "))}: ${plan.changes ? "would switch to" : "nothing would change at"} ${shortCommit(commit ?? "")}`;
    const parts = describePlan(plan).flatMap(([heading, lines]) =>
      lines.map((line, index) =>
        wrap(line, columns, { lead: `  ${(index === 0 ? heading : "").padEnd(9)} `, indent: " ".repeat(14) }),
      ),
    );
    return [wrap(title, columns), ...parts].join("\n");
  });
  return groups.join("\n\n");
}
