import { toggle, withDefault } from "@homelab-deploy/command-line";
import { deployOrder } from "@homelab-deploy/fleet";
import { DeployAction } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { branchFlag, command, targetFlags, verboseFlag } from "../with-target.ts";

export const deploy: Command = defineCommand({
  about: "Builds a commit on the chosen hosts and activates it. A TARGET is a subject, an alias, a hostname or a glob.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    ...branchFlag,
    action: withDefault(DeployAction, "switch", { hint: "ACTION", about: "switch, boot, test or dry-activate" }),
    force: toggle("Run nixos-rebuild even where nothing would change"),
    "no-rollback": toggle("Leave a failed system in place"),
    ...verboseFlag,
    ...targetFlags,
  },
  examples: [
    "hd-deploy deploy deploy.test.all --branch some/branch",
    "hd-deploy deploy ns1 'web*' --action boot",
    "hd-deploy deploy --tier prod --role dns --json",
  ],
  run(values, context) {
    const { action, branch: revision, force, verbose: logs } = values;
    return command(values, context, deployOrder({ action, revision, force, logs, noRollback: values["no-rollback"] }));
  },
});
