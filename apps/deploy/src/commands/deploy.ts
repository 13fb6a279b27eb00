import { clientFlags, fleetSettings, toggle, withDefault } from "@homelab-deploy/command-line";
import { deployRequest, Fleet } from "@homelab-deploy/fleet";
import { DeployAction, Revision } from "@homelab-deploy/protocol";
import { type Command, defineCommand, jsonFlag } from "../command.ts";
import { present } from "../render/present.ts";
import { readSelection, selectionFlags } from "../targets.ts";

export const deploy: Command = defineCommand({
  about: "Builds a commit on the chosen hosts and activates it. A TARGET is a subject, an alias, a hostname or a glob.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    branch: withDefault(Revision, "master", { hint: "REVISION", about: "A branch, tag or commit hash" }),
    action: withDefault(DeployAction, "switch", { hint: "ACTION", about: "switch, boot, test or dry-activate" }),
    force: toggle("Run nixos-rebuild even where nothing would change"),
    ...selectionFlags,
    verbose: toggle("Stream every line of the hosts' output", { short: "v" }),
    ...jsonFlag,
    ...clientFlags,
  },
  examples: [
    "hd-deploy deploy deploy.test.all --branch some/branch",
    "hd-deploy deploy ns1 'web*' --action boot",
    "hd-deploy deploy --tier prod --role dns --json",
  ],
  run(values, context) {
    const selection = readSelection(values, context);
    const settings = fleetSettings("hd-deploy", values, context.config, context.env);
    const order = deployRequest({
      action: values.action,
      revision: values.branch,
      force: values.force,
      logs: values.verbose,
    });
    return present(values, context, (observer) =>
      Fleet.use(settings, observer, context.signal, (fleet) => fleet.send(selection, order)),
    );
  },
});
