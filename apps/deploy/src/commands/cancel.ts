import { toggle } from "@homelab-deploy/command-line";
import { cancelOrder, cancelRollout, stopRollout } from "@homelab-deploy/fleet";
import { findRecord, reachWith, requireTargetOrRecord } from "../by-id.ts";
import { type Command, defineCommand } from "../command.ts";
import { present } from "../render/present.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

export const cancel: Command = defineCommand({
  about:
    "Stops the hosts' running jobs, or with --job a whole rollout. A job that has begun to activate needs --force.",
  synopsis: "TARGET...|--job ID [OPTIONS]",
  flags: { ...jobFlag, force: toggle("End an activation too, and roll back", { typedOnly: true }), ...targetFlags },
  examples: ["hd-deploy cancel web1", "hd-deploy cancel web1 --force", "hd-deploy cancel --job 3f2a9c1e"],
  run(values, context) {
    const whole = requireTargetOrRecord(values, context);
    return present(values, context, (observer) => {
      if (whole) return cancelRollout(whole, reachWith(values, context, observer), values.force);
      return withTarget(values, context, { observer }, async (target) => {
        const stored = findRecord(values, context);
        if (stored?.record.plan.settings.staged) await stopRollout(stored);
        return target.send(cancelOrder(values.job, values.force));
      });
    });
  },
});
