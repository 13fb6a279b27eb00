import { chooseRollout, repeated, rolloutFlags, toggle, withDefault } from "@homelab-deploy/command-line";
import { type Deploy, deployTo, previewDeploy } from "@homelab-deploy/fleet";
import { DeployAction } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { type Command, defineCommand } from "../command.ts";
import { present } from "../render/present.ts";
import { showPreview } from "../render/preview.ts";
import { Glob, readAliases } from "../targets.ts";
import { branchFlag, targetFlags, verboseFlag, withTarget } from "../with-target.ts";

const Excluded = v.pipe(
  v.string(),
  v.transform((text) => (text.includes("{") ? [text] : text.split(","))),
  v.array(Glob),
);

export const deploy: Command = defineCommand({
  about: "Builds a commit on the chosen hosts and activates it. A TARGET is a subject, an alias, a hostname or a glob.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    ...branchFlag,
    action: withDefault(DeployAction, "switch", { hint: "ACTION", about: "switch, boot, test or dry-activate" }),
    force: toggle("Run nixos-rebuild even where nothing would change"),
    "no-rollback": toggle("Leave a failed system in place"),
    exclude: repeated(Excluded, { hint: "HOST", about: "A hostname or glob to leave out" }),
    "dry-run": toggle("Only print the waves"),
    ...rolloutFlags,
    ...verboseFlag,
    ...targetFlags,
  },
  examples: [
    "hd-deploy deploy deploy.test.all --branch some/branch",
    "hd-deploy deploy ns1 'web*' --action boot",
    "hd-deploy deploy --tier prod --all --canary 1 --soak 2m --batch 25% --one-per-role",
  ],
  async run(values, context) {
    const aliases = readAliases(context.config, context.env);
    const rollout = chooseRollout(
      context,
      context.env,
      context.config,
      context.positionals.flatMap((word) => aliases.get(word) ?? []),
    );
    const { action, branch: revision, force, verbose: logs } = values;
    const wish: Deploy = {
      id: crypto.randomUUID(),
      action,
      revision,
      force,
      logs,
      noRollback: values["no-rollback"],
      rolloutFor: rollout.forTiers,
    };
    const reach = { exclude: values.exclude.flat(), thorough: rollout.mayBeStaged || values["dry-run"] };
    if (values["dry-run"])
      return showPreview(
        await withTarget(values, context, reach, async (target) => previewDeploy(target, wish)),
        values.json,
      );
    return present(values, context, (observer) =>
      withTarget(values, context, { ...reach, observer }, (target) => deployTo(target, wish)),
    );
  },
});
