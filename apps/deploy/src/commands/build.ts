import { jobOrder } from "@homelab-deploy/fleet";
import { revisionFields } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { deployFlags } from "../deploy-options.ts";
import { branchFlag, command, targetFlags, verboseFlag } from "../with-target.ts";

export const build: Command = defineCommand({
  about:
    "Gets a commit's system onto the chosen hosts and activates nothing, so that the later deploy is only a switch.",
  synopsis: "TARGET... [OPTIONS]",
  flags: { ...branchFlag, "build-timeout": deployFlags["build-timeout"], ...verboseFlag, ...targetFlags },
  examples: ["hd-deploy build --tier prod --all", "hd-deploy build pi --branch some/branch --build-timeout 2h"],
  run(values, context) {
    const request = {
      action: "build",
      ...revisionFields(values.branch),
      build_timeout_ms: values["build-timeout"],
    } as const;
    return command(values, context, jobOrder(request, values.verbose));
  },
});
