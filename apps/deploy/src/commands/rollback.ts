import { optional, PositiveInteger } from "@homelab-deploy/command-line";
import { rollBackRollout, rollbackOrder } from "@homelab-deploy/fleet";
import { JobId, RollbackAction, UsageProblem } from "@homelab-deploy/protocol";
import { reachWith, requireTargetOrRecord } from "../by-id.ts";
import { type Command, defineCommand } from "../command.ts";
import { present } from "../render/present.ts";
import { command, targetFlags, verboseFlag } from "../with-target.ts";

export const rollback: Command = defineCommand({
  about: "Returns hosts to what they ran before their last change. It needs neither git nor a build.",
  synopsis: "TARGET...|--job ID [OPTIONS]",
  flags: {
    to: { ...optional(PositiveInteger, { hint: "N", about: "This generation instead" }), typedOnly: true },
    job: { ...optional(JobId, { hint: "ID", about: "Only what this job or rollout has changed" }), typedOnly: true },
    action: {
      ...optional(RollbackAction, {
        hint: "ACTION",
        about: "boot for the boot default alone, test for the running system alone",
      }),
      typedOnly: true,
    },
    ...verboseFlag,
    ...targetFlags,
  },
  examples: [
    "hd-deploy rollback ns1",
    "hd-deploy rollback ns1 --to 41",
    "hd-deploy rollback --job 3f2a9c1e",
    "hd-deploy rollback ns1 --action boot",
  ],
  run(values, context) {
    const { to: generation, job, action: mode } = values;
    if (generation && job) throw new UsageProblem("--to and --job each say where to go back to.", "Pass one of them.");
    const whole = requireTargetOrRecord(values, context);
    if (!whole) return command(values, context, rollbackOrder({ generation, job, mode }, values.verbose));
    return present(values, context, (observer) =>
      rollBackRollout(whole, reachWith(values, context, observer), { mode, logs: values.verbose }),
    );
  },
});
