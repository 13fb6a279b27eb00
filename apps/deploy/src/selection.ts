import {
  type Alias,
  type Config,
  type Environment,
  Label,
  nameKey,
  optional,
  parseValue,
  repeated,
  toggle,
  toLabels,
  type Values,
} from "@homelab-deploy/command-line";
import { checkSelection, NO_SELECTION, type Selection } from "@homelab-deploy/fleet";
import { Name, Subject, Tier, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { Context } from "./command.ts";

const ALIAS_VARIABLE = /^HOMELAB_DEPLOY_ALIAS_(.+)$/i;
export const Glob = v.pipe(
  v.string(),
  v.regex(/^[\w*?[\]{},!-]{1,200}$/, "must be a hostname, or a glob such as 'web*'."),
);

export const selectionFlags = {
  tier: optional(Tier, { hint: "test|prod", about: "Only hosts of this tier" }),
  all: toggle("Every host of --tier", { typedOnly: true }),
  role: optional(Name, { hint: "ROLE", about: "Only hosts with this role" }),
  label: repeated(Label, { hint: "KEY=VALUE", about: "Only hosts with this label" }),
};

export interface Aliases {
  names: string[];
  get(name: string): Alias | undefined;
}

export function readAliases(config: Config, env: Environment): Aliases {
  const aliases = new Map(config.aliases);
  for (const [variable, value] of Object.entries(env)) {
    const name = ALIAS_VARIABLE.exec(variable)?.[1];
    if (name && value?.trim())
      aliases.set(nameKey(name), { place: () => variable, targets: value.trim().split(/\s+/), settings: new Map() });
  }
  return { names: [...aliases.keys()], get: (name) => aliases.get(nameKey(name)) };
}

/** web1,web2 is two targets. In a subject and between a glob's braces, a comma has its own meaning. */
export function splitLists(words: string[], aliases: Aliases): string[] {
  return words.flatMap((word) => (aliases.get(word) || /[.{[]/.test(word) ? word : word.split(",")));
}

/** A target with a dot is a subject. Without one it is an alias, else a hostname or glob. */
export function readSelection(
  values: Values<typeof selectionFlags>,
  { positionals, given, config, env }: Context,
  reading: boolean = false,
): Selection {
  const aliases = readAliases(config, env);
  const selection: Selection = {
    subjects: [],
    patterns: [],
    tier: values.tier,
    all: values.all,
    role: values.role,
    labels: toLabels(values.label),
    reading,
  };
  for (const word of splitLists(positionals, aliases)) {
    const alias = aliases.get(word);
    if (alias?.targets.length === 0)
      throw new UsageProblem(`The alias ${word} is empty.`, `Give it a target in ${config.file}.`);
    const source = alias ? `The alias ${word}` : "The target";
    for (const target of alias?.targets ?? [word]) {
      if (target.includes(".")) selection.subjects.push(parseValue(Subject, target, source));
      else selection.patterns.push(parseValue(/[*?[{]/.test(target) ? Glob : Name, target, source));
    }
  }
  checkSelection(namesTarget({ positionals, given }) || reading ? selection : NO_SELECTION);
  return selection;
}

/** Only a typed argument names a target. A role or label from the environment can only narrow one. */
export function namesTarget({ positionals, given }: Pick<Context, "positionals" | "given">): boolean {
  return positionals.length > 0 || ["all", "role", "label"].some((flag) => given.has(flag));
}
