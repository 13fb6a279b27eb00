import { AnyText, readFlags, required, type Section } from "@homelab-deploy/command-line";
import type { Selection } from "@homelab-deploy/fleet";
import { didYouMean, messageOf, quote, UsageProblem } from "@homelab-deploy/protocol";
import type { Context } from "../command.ts";
import { deployFlags, readWish, type Wish } from "../deploy-wish.ts";
import { readSelection, selectionFlags } from "../targets.ts";

/** One [[webhooks]] entry: what a push to a branch deploys. */
export interface Hook {
  /** Stays the same for as long as the entry does. */
  key: string;
  repository: string;
  branch: string;
  selection: Selection;
  deploy: Wish["deploy"];
}

const hookFlags = {
  repository: required(AnyText, { hint: "OWNER/NAME", about: "" }),
  ...deployFlags,
  ...selectionFlags,
};
const TARGET_KEYS = ["target", "targets"];

export function readHooks(context: Context): Hook[] {
  const { webhooks, file } = context.config;
  if (webhooks.length === 0) {
    throw new UsageProblem(
      `${file} has no [[webhooks]] entry.`,
      'Add one, with repository = "OWNER/NAME", branch and target.',
    );
  }
  return webhooks.map((section, index) => {
    try {
      return readHook(section, context);
    } catch (cause) {
      throw new UsageProblem(`Entry ${index + 1} of [[webhooks]] in ${file}: ${messageOf(cause)}`, undefined, {
        cause,
      });
    }
  });
}

export function hooksFor(hooks: Hook[], repository: string, branch: string): Hook[] {
  return hooks.filter((hook) => hook.repository.toLowerCase() === repository.toLowerCase() && hook.branch === branch);
}

/** An entry is read as the command line that it stands for. */
function readHook({ settings }: Section, outer: Context): Hook {
  const known = [...TARGET_KEYS, ...Object.keys(hookFlags)];
  const unknown = [...settings.keys()].find((key) => !known.includes(key));
  if (unknown !== undefined)
    throw new UsageProblem(`${quote(unknown)} is not known here.${didYouMean(unknown, known)}`);
  for (const key of ["repository", "branch"]) if (!settings.has(key)) throw new UsageProblem(`${key} is missing.`);

  const context = {
    ...outer,
    env: {},
    given: settings,
    positionals: TARGET_KEYS.flatMap((key) => settings.get(key) ?? []),
  };
  const values = readFlags(hookFlags, context, {});
  const { deploy, reach } = readWish(values, context);
  const key = Bun.hash(JSON.stringify([...settings])).toString(36);
  return {
    key,
    repository: values.repository,
    branch: values.branch,
    selection: { ...readSelection(values, context), ...reach },
    deploy,
  };
}
