import { toggle } from "@homelab-deploy/command-line";
import { askForDeployReport, readDeployReport, readStatus } from "@homelab-deploy/fleet";
import { findRecord, reachWith } from "../by-id.ts";
import { type Command, defineCommand } from "../command.ts";
import { presentAnswers, presentReport } from "../render/present.ts";
import { formatStatus } from "../render/status.ts";
import { watchHosts, watchJob } from "../watch-status.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

export const status: Command = defineCommand({
  about:
    "Shows what each host runs and will boot, and whether it has drifted. With --job, how that deploy is going or has ended.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    job: { ...jobFlag.job, typedOnly: true },
    watch: toggle("Keep it up to date until Ctrl-C, or with --job until that ends", { short: "w", typedOnly: true }),
    ...targetFlags,
  },
  examples: [
    "hd-deploy status",
    "hd-deploy status --watch",
    "hd-deploy status --tier prod --json",
    "hd-deploy status --job 3f2a9c1e",
  ],
  async run(values, context) {
    const { job } = values;
    if (values.watch) return job ? watchJob(values, job, context) : watchHosts(values, context);
    if (job) {
      const stored = findRecord(values, context);
      const deployReport = await (stored
        ? readDeployReport(stored, reachWith(values, context))
        : withTarget(values, context, { reading: true }, (target) => askForDeployReport(target, job)));
      return presentReport(deployReport, values, context);
    }
    const report = await withTarget(values, context, { reading: true }, readStatus);
    return presentAnswers(report, values, context, () => formatStatus(report.hosts));
  },
});
