import { AnyText, LongDuration, optional, required } from "@homelab-deploy/command-line";
import { holderName, queryOrder } from "@homelab-deploy/fleet";
import { MAX_REASON_LENGTH } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { type Command, defineCommand } from "../command.ts";
import { command, targetFlags } from "../with-target.ts";

const Reason = v.pipe(AnyText, v.maxLength(MAX_REASON_LENGTH, `must be at most ${MAX_REASON_LENGTH} characters long.`));

export const lock: Command = defineCommand({
  about: "Keeps deploys off hosts until they are unlocked. Rollbacks still work.",
  synopsis: "TARGET... --reason TEXT [OPTIONS]",
  flags: {
    reason: required(Reason, { hint: "TEXT", about: "What whoever tries to deploy is told" }),
    for: optional(LongDuration, { hint: "DURATION", about: "Unlock by itself after this long" }),
    ...targetFlags,
  },
  examples: ["hd-deploy lock --tier prod --all --reason 'On holiday' --for 14d"],
  run: (values, context) =>
    command(
      values,
      context,
      queryOrder({ action: "lock", reason: values.reason, for_ms: values.for, holder: holderName() }),
    ),
});
