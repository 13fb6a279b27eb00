import { jobOrder } from "@homelab-deploy/fleet";
import { type Command, defineCommand } from "../command.ts";
import { command, targetFlags } from "../with-target.ts";

export const health: Command = defineCommand({
  about: "Runs the hosts' health checks once.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: targetFlags,
  examples: ["hd-deploy health", "hd-deploy health ns1 --json"],
  run: (values, context) => command(values, context, jobOrder({ action: "health" }), true),
});
