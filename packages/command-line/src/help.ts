import { stripVTControlCharacters } from "node:util";
import { choice } from "@homelab-deploy/protocol";
import { type ArgsDef, type CommandDef, renderUsage } from "citty";
import { version } from "../../../package.json";
import { renderCompletions, SHELLS } from "./completions.ts";
import { print } from "./exit.ts";
import type { Flag, Flags } from "./flags.ts";
import { parseValue } from "./parse.ts";

export const VERSION: string = version;

export interface Usage {
  /** As typed, such as "hd-deploy hosts". */
  name: string;
  about: string;
  /** What follows the name on the usage line. */
  synopsis: string;
  flags: Flags;
  examples: string[];
  commands?: Record<string, { about: string; flags: Flags }>;
  /** The flags that go with something else in place of a command. */
  shortForm?: Flags;
}

/** Prints the help, the version or completions where the arguments ask for one, and says whether they did. */
export async function answerHelp(args: string[], usage: Usage): Promise<boolean> {
  const asks = (...words: string[]): boolean =>
    args.some((arg, index) => words.includes(arg) && !usage.flags[args[index - 1]?.slice(2) ?? ""]?.dashes);
  if (asks("--help", "-h")) print(await renderHelp(usage));
  else if (asks("--completions")) {
    print(
      renderCompletions(
        parseValue(choice(SHELLS), args[args.indexOf("--completions") + 1] ?? "", "--completions"),
        usage,
      ),
    );
  } else if (asks("--version")) print(`${usage.name.split(" ")[0]} ${VERSION}`);
  else return false;
  return true;
}

export async function renderHelp(usage: Usage): Promise<string> {
  const args: ArgsDef = Object.fromEntries(Object.entries(usage.flags).map(([name, flag]) => [name, describe(flag)]));
  const subCommands: Record<string, CommandDef> = Object.fromEntries(
    Object.entries(usage.commands ?? {}).map(([name, { about }]) => [name, { meta: { description: about } }]),
  );
  const rendered = await renderUsage({ meta: { name: usage.name }, args, ...(usage.commands && { subCommands }) });
  // citty's own heading cannot show repeated arguments, and its colours ignore pipes.
  const tables = stripVTControlCharacters(rendered).replace(/^[\s\S]*?\n(?=OPTIONS\n|COMMANDS\n)/, "");
  return [
    usage.about,
    `USAGE  ${usage.name} ${usage.synopsis}`,
    tables.replace(/ +$/gm, "").trim(),
    `EXAMPLES\n\n${usage.examples.map((example) => `  ${example}`).join("\n")}`,
    "A flag can also be set as HOMELAB_DEPLOY_<FLAG>, such as HOMELAB_DEPLOY_NATS_URL.\n" +
      `${usage.name.split(" ")[0]} --completions bash|zsh|fish prints shell completions.`,
  ].join("\n\n");
}

function describe(flag: Flag<unknown>): ArgsDef[string] {
  if (flag.kind === "toggle") return { type: "boolean", description: flag.about, alias: flag.short };
  const description = flag.kind === "list" ? `${flag.about} (Repeatable)` : flag.about;
  return { type: "string", description, valueHint: flag.hint, default: flag.fallback, required: flag.required };
}
