import { toggle } from "@homelab-deploy/command-line";
import { deployTo, previewDeploy } from "@homelab-deploy/fleet";
import { type Command, defineCommand } from "../command.ts";
import { deployFlags, readDeployOptions } from "../deploy-options.ts";
import { printWarnings } from "../render/messages.ts";
import { present } from "../render/present.ts";
import { showPreview } from "../render/preview.ts";
import { noticeUnpushed } from "../unpushed.ts";
import { targetFlags, verboseFlag, withTarget } from "../with-target.ts";

export const deploy: Command = defineCommand({
  about: "Builds a commit on the chosen hosts and activates it. A TARGET is a subject, an alias, a hostname or a glob.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    ...deployFlags,
    "dry-run": toggle("Only print the waves; the revision is not checked"),
    ...verboseFlag,
    ...targetFlags,
  },
  examples: [
    "hd-deploy deploy deploy.test.all --branch some/branch",
    "hd-deploy deploy ns1 'web*' --action boot",
    "hd-deploy deploy --tier prod --all --canary 1 --soak 2m --batch 25% --one-per-role",
  ],
  async run(values, context) {
    const { reach, deploy: chosen } = readDeployOptions(values, context);
    const options = { ...chosen, id: crypto.randomUUID(), logs: values.verbose };
    if (values["dry-run"]) {
      const preview = await noticeUnpushed(options.revision, context, printWarnings, (observer) =>
        withTarget(values, context, { ...reach, observer, thorough: true, dryRun: true }, async (target) =>
          previewDeploy(target, options),
        ),
      );
      return showPreview(preview, options.revision, values.json);
    }
    return present(values, context, (shown) =>
      noticeUnpushed(options.revision, context, shown, (observer) =>
        withTarget(values, context, { ...reach, observer }, (target) => deployTo(target, options)),
      ),
    );
  },
});
