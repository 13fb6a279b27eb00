import {
  AnyText,
  readFlags,
  refuseUnknownSettings,
  required,
  type Section,
  TARGET_KEYS,
} from "@homelab-deploy/command-line";
import type { Selection } from "@homelab-deploy/fleet";
import { checkReboot } from "@homelab-deploy/fleet";
import { messageOf, UsageProblem } from "@homelab-deploy/protocol";
import type { Context } from "../command.ts";
import { type ChosenDeploy, deployFlags, readDeployOptions } from "../deploy-options.ts";
import { readSelection, selectionFlags } from "../selection.ts";

/** One [[webhooks]] entry: what a push to a branch deploys. */
export interface Hook {
  /** Stays the same for as long as the entry does. */
  key: string;
  repository: string;
  branch: string;
  selection: Selection;
  deploy: ChosenDeploy["deploy"];
}

const hookFlags = {
  repository: required(AnyText, { hint: "OWNER/NAME", about: "" }),
  ...deployFlags,
  ...selectionFlags,
};

export function readHooks(context: Context): Hook[] {
  const { webhooks, file } = context.config;
  if (webhooks.length === 0) {
    throw new UsageProblem(
      `${file} has no [[webhooks]] entry.`,
      'Add one, with repository = "OWNER/NAME", branch and target.',
    );
  }
  return webhooks.map((section) => {
    refuseUnknownSettings(section, [...TARGET_KEYS, ...Object.keys(hookFlags)]);
    try {
      return readHook(section, context);
    } catch (cause) {
      throw new UsageProblem(`The entry in ${section.place()}: ${messageOf(cause)}`, undefined, { cause });
    }
  });
}

export function hooksFor(hooks: Hook[], repository: string, branch: string): Hook[] {
  return hooks.filter((hook) => hook.repository.toLowerCase() === repository.toLowerCase() && hook.branch === branch);
}

/** An entry is read as the command line that it stands for. */
function readHook({ settings }: Section, outer: Context): Hook {
  for (const key of ["repository", "branch"]) if (!settings.has(key)) throw new UsageProblem(`${key} is missing.`);

  const context = {
    ...outer,
    env: {},
    given: settings,
    positionals: TARGET_KEYS.flatMap((key) => settings.get(key) ?? []),
  };
  const values = readFlags(hookFlags, context, {});
  const { deploy, reach } = readDeployOptions(values, context);
  checkReboot(deploy.rolloutFor([]), deploy.action);
  const key = Bun.hash(JSON.stringify([...settings])).toString(36);
  return {
    key,
    repository: values.repository,
    branch: deploy.revision,
    selection: { ...readSelection(values, context), ...reach },
    deploy,
  };
}
