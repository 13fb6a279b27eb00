import { type Flag, type Flags, mergeFlags } from "./flags.ts";
import type { Usage } from "./usage.ts";

export const SHELLS = ["bash", "zsh", "fish"] as const;
export type Shell = (typeof SHELLS)[number];

/** A completion script, from the same definitions as the parser and the help. */
export function renderCompletions(shell: Shell, usage: Usage): string {
  return { bash, zsh, fish }[shell](usage);
}

function bash({ name, flags, commands = {}, shortForm }: Usage): string {
  const all = mergeFlags([flags, ...Object.values(commands).map((command) => command.flags)]);
  const values = Object.entries(all).flatMap(([flag, definition]) => {
    if (definition.kind === "toggle" || definition.bare) return [];
    if (definition.path)
      return `    --${flag}) compopt -o filenames 2>/dev/null; mapfile -t COMPREPLY < <(compgen -f -- "$word"); return ;;`;
    return `    --${flag}) words="${choicesOf(definition).join(" ")}" ;;`;
  });
  const bare = Object.entries(all).flatMap(([flag, { bare }]) =>
    bare ? `  [[ $previous != --${flag} ]] || words+=" ${bare.join(" ")}"` : [],
  );
  const list = (each: Flags): string => [...Object.keys(each), "help"].map((flag) => `--${flag}`).join(" ");
  const cases = Object.entries(commands).map(([command, each]) => `    ${command}) words="${list(each.flags)}" ;;`);
  const functionName = `_${name.replaceAll("-", "_")}`;
  return `${functionName}() {
  local word=\${COMP_WORDS[COMP_CWORD]} previous=\${COMP_WORDS[COMP_CWORD - 1]} words
  case \${COMP_WORDS[1]} in
${[...cases, `    *) words="${list(shortForm ?? flags)}" ;;`].join("\n")}
  esac
${cases.length > 0 ? `  ((COMP_CWORD > 1)) || words="${Object.keys(commands).join(" ")} --help --version"` : ""}
${bare.join("\n")}
  case $previous in
${values.join("\n")}
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}
complete -F ${functionName} ${name}`;
}

function zsh({ name, flags, commands, shortForm = {} }: Usage): string {
  const spec = ([flag, definition]: [string, Flag<unknown>]): string => {
    const choices = choicesOf(definition);
    const action = definition.path ? "_files" : (choices.length > 0 && `(${choices.join(" ")})`) || " ";
    const value = definition.kind === "toggle" ? "" : `${definition.bare ? "::" : ":"}value:${action}`;
    return quoted(
      `${definition.kind === "list" ? "*" : ""}--${flag}[${definition.about.replace(/[[\]:\\]/g, "\\$&")}]${value}`,
    );
  };
  const accept = (each: Flags): string =>
    `_arguments ${Object.entries(each).map(spec).join(" ")} '--help[Show the help]' '*: :->rest'`;
  if (!commands) return `#compdef ${name}\n${accept(flags)}`;
  const entries = Object.entries(commands);
  return `#compdef ${name}
if ((CURRENT == 2)); then
  local -a names=(${entries.map(([command, { about }]) => quoted(`${command}:${firstSentence(about)}`)).join(" ")})
  _describe command names
  return
fi
shift words
((CURRENT--))
case $words[1] in
${entries.map(([command, each]) => `  ${command}) ${accept(each.flags)} ;;`).join("\n")}
  *) ${accept(shortForm)} ;;
esac`;
}

function fish({ name, flags, commands = {}, shortForm = flags }: Usage): string {
  const lines = (each: Flags, condition: string): string[] =>
    Object.entries(each).map(([flag, definition]) => {
      const value = definition.path ? "-r -F" : `-x -a ${quoted(choicesOf(definition).join(" "))}`;
      return `complete -c ${name} ${condition} -l ${flag} ${definition.kind === "toggle" ? "" : value} -d ${quoted(definition.about)}`;
    });
  const names = Object.keys(commands).join(" ");
  return [
    `complete -c ${name} -f`,
    ...lines(shortForm, names && `-n 'not __fish_seen_subcommand_from ${names}'`),
    ...Object.entries(commands).flatMap(([command, each]) => [
      `complete -c ${name} -n __fish_use_subcommand -a ${command} -d ${quoted(firstSentence(each.about))}`,
      ...lines(each.flags, `-n '__fish_seen_subcommand_from ${command}'`),
    ]),
  ].join("\n");
}

function choicesOf({ parser }: Flag<unknown>): string[] {
  return parser?.type === "picklist" && "options" in parser ? (parser.options as string[]) : [];
}

function firstSentence(text: string): string {
  return text.replace(/\.( .*)?$/, "");
}

/** All three shells read this the same way. */
function quoted(text: string): string {
  return `'${text.replaceAll("'", `'"'"'`)}'`;
}
