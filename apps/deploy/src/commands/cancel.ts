import { toggle } from "@homelab-deploy/command-line";
import { cancelOrder } from "@homelab-deploy/fleet";
import { type Command, defineCommand } from "../command.ts";
import { command, jobFlag, targetFlags } from "../with-target.ts";

export const cancel: Command = defineCommand({
  about: "Stops the hosts' running jobs. One that has begun to activate needs --force.",
  synopsis: "TARGET... [OPTIONS]",
  flags: { ...jobFlag, force: toggle("End an activation too, and roll back", { typedOnly: true }), ...targetFlags },
  examples: ["hd-deploy cancel web1", "hd-deploy cancel web1 --force", "hd-deploy cancel --tier test --all"],
  run: (values, context) => command(values, context, cancelOrder(values.job, values.force)),
});
