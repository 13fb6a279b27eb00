import { stripVTControlCharacters } from "node:util";
import { choice } from "@homelab-deploy/protocol";
import { type ArgsDef, type CommandDef, renderUsage } from "citty";
import { version } from "../../../package.json";
import { renderCompletions, SHELLS } from "./completions.ts";
import { print } from "./exit.ts";
import type { Flag } from "./flags.ts";
import { parseValue } from "./parse.ts";
import type { Usage } from "./usage.ts";
import { columnsOf, wrap } from "./wrap.ts";

export const VERSION: string = version;

/** Help in a pipe is on its way to a pager, and very long lines are hard to read anywhere. */
const [PIPE_COLUMNS, MOST_COLUMNS] = [80, 110];
/** A longer flag gets a line of its own, so that it does not squeeze every description. */
const MOST_NAME_WIDTH = 26;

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

export async function renderHelp(usage: Usage, stream: NodeJS.WriteStream = process.stdout): Promise<string> {
  const columns = stream.isTTY ? Math.min(MOST_COLUMNS, columnsOf(stream)) : PIPE_COLUMNS;
  const args: ArgsDef = Object.fromEntries(Object.entries(usage.flags).map(([name, flag]) => [name, describe(flag)]));
  const subCommands: Record<string, CommandDef> = Object.fromEntries(
    Object.entries(usage.commands ?? {}).map(([name, { about }]) => [name, { meta: { description: about } }]),
  );
  const rendered = await renderUsage({ meta: { name: usage.name }, args, ...(usage.commands && { subCommands }) });
  // citty's own heading cannot show repeated arguments, and its colours ignore pipes.
  const tables = stripVTControlCharacters(rendered).replace(/^[\s\S]*?\n(?=OPTIONS\n|COMMANDS\n)/, "");
  const footer =
    "A flag can also be set as HOMELAB_DEPLOY_<FLAG>, such as HOMELAB_DEPLOY_NATS_URL.\n" +
    `${usage.name.split(" ")[0]} --completions bash|zsh|fish prints shell completions.`;
  return [
    wrap(usage.about, columns),
    wrap(`${usage.name} ${usage.synopsis}`, columns, { lead: "USAGE  " }),
    fitTables(tables, columns),
    `EXAMPLES\n\n${usage.examples.map((example) => fitExample(example, columns)).join("\n")}`,
    wrap(footer, columns),
  ].join("\n\n");
}

/** citty gives each name and its description one line, however long. */
function fitTables(tables: string, columns: number): string {
  const rows = tables
    .trim()
    .split("\n")
    .map((line) => line.trim().split(/ {2,}/));
  const widths = rows.map(([name = "", about]) => (about && name.length <= MOST_NAME_WIDTH ? name.length : 0));
  const indent = " ".repeat(Math.min(Math.max(...widths) + 4, Math.floor(columns / 2.5)));
  const lines = rows.map(([name = "", ...about]) => {
    if (about.length === 0) return wrap(name, columns);
    const lead = `  ${name}  `.padEnd(indent.length);
    if (lead.length === indent.length) return wrap(about.join(" "), columns, { lead });
    return `  ${name}\n${wrap(about.join(" "), columns, { lead: indent })}`;
  });
  return lines.join("\n");
}

/** Breaks before a flag, with a backslash, so that it can still be pasted. */
function fitExample(example: string, columns: number): string {
  const [start, ...flags] = example.split(/ (?=--)/);
  const lines = [`  ${start}`];
  for (const flag of flags) {
    const joined = `${lines.at(-1)} ${flag}`;
    if (joined.length <= columns - " \\".length) lines[lines.length - 1] = joined;
    else lines.push(`    ${flag}`);
  }
  return lines.join(" \\\n");
}

function describe(flag: Flag<unknown>): ArgsDef[string] {
  if (flag.kind === "toggle") return { type: "boolean", description: flag.about, alias: flag.short };
  const description = flag.kind === "list" ? `${flag.about} (Repeatable)` : flag.about;
  return {
    type: "string",
    alias: flag.short,
    description,
    valueHint: flag.hint,
    default: flag.fallback,
    required: flag.required,
  };
}
