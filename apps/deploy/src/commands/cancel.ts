import { queryOrder } from "@homelab-deploy/fleet";
import { type Command, defineCommand } from "../command.ts";
import { command, jobFlag, targetFlags } from "../with-target.ts";

export const cancel: Command = defineCommand({
  about: "Stops the hosts' running jobs, unless they have begun to activate.",
  synopsis: "TARGET... [OPTIONS]",
  flags: { ...jobFlag, ...targetFlags },
  examples: ["hd-deploy cancel web1", "hd-deploy cancel --tier test --all"],
  run: (values, context) => command(values, context, queryOrder({ action: "cancel", job: values.job })),
});
