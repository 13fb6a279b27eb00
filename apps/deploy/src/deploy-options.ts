import {
  chooseRollout,
  Duration,
  optional,
  repeated,
  rolloutFlags,
  toggle,
  type Values,
  withDefault,
} from "@homelab-deploy/command-line";
import type { Deploy, Selection } from "@homelab-deploy/fleet";
import { DeployAction, MAX_REQUESTED_TIMEOUT_MS, revisionFields } from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { Context } from "./command.ts";
import { Glob, readAliases, splitLists } from "./selection.ts";
import { branchFlag } from "./with-target.ts";

const Excluded = v.pipe(
  v.string(),
  v.transform((text) => (text.includes("{") ? [text] : text.split(","))),
  v.array(Glob),
);

const BuildTimeout = v.pipe(Duration, v.maxValue(MAX_REQUESTED_TIMEOUT_MS, "must be at most 24h."));

/** What describes a deploy, on the command line and in a webhook's entry alike. */
export const deployFlags = {
  ...branchFlag,
  action: withDefault(DeployAction, "switch", { hint: "ACTION", about: "switch, boot, test or dry-activate" }),
  force: toggle("Activate even where nothing would change"),
  "no-rollback": toggle("Leave a failed system in place"),
  "build-timeout": optional(BuildTimeout, {
    hint: "DURATION",
    about: "The limit for the build, instead of the hosts' --timeout",
  }),
  exclude: repeated(Excluded, { hint: "HOST", about: "A hostname or glob to leave out" }),
  ...rolloutFlags,
};

export interface ChosenDeploy {
  deploy: Omit<Deploy, "id">;
  reach: Pick<Selection, "exclude" | "thorough">;
}

export function readDeployOptions(values: Values<typeof deployFlags>, context: Context): ChosenDeploy {
  const aliases = readAliases(context.config, context.env);
  const rollout = chooseRollout(
    context,
    context.env,
    context.config,
    splitLists(context.positionals, aliases).flatMap((word) => aliases.get(word) ?? []),
  );
  const { action, force } = values;
  const { revision, or_default: orDefault } = revisionFields(values.branch);
  return {
    deploy: {
      action,
      revision,
      orDefault,
      force,
      logs: false,
      noRollback: values["no-rollback"],
      buildTimeoutMs: values["build-timeout"],
      rolloutFor: rollout.forTiers,
    },
    reach: { exclude: values.exclude.flat(), thorough: rollout.mayBeStaged },
  };
}
