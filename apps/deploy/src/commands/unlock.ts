import { queryOrder } from "@homelab-deploy/fleet";
import { type Command, defineCommand } from "../command.ts";
import { command, targetFlags } from "../with-target.ts";

export const unlock: Command = defineCommand({
  about: "Lets locked hosts take deploys again.",
  synopsis: "TARGET... [OPTIONS]",
  flags: targetFlags,
  examples: ["hd-deploy unlock --tier prod --all"],
  run: (values, context) => command(values, context, queryOrder({ action: "unlock" })),
});
