import { optional, PositiveInteger } from "@homelab-deploy/command-line";
import { jobOrder } from "@homelab-deploy/fleet";
import { type Command, defineCommand } from "../command.ts";
import { command, targetFlags, verboseFlag } from "../with-target.ts";

export const rollback: Command = defineCommand({
  about: "Returns hosts to what they ran before their last change. It needs neither git nor a build.",
  synopsis: "TARGET... [OPTIONS]",
  flags: {
    to: { ...optional(PositiveInteger, { hint: "N", about: "This generation instead" }), typedOnly: true },
    ...verboseFlag,
    ...targetFlags,
  },
  examples: ["hd-deploy rollback ns1", "hd-deploy rollback ns1 --to 41"],
  run: (values, context) =>
    command(values, context, jobOrder({ action: "rollback", generation: values.to }, values.verbose)),
});
