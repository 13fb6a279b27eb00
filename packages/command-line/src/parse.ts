import { dirname } from "node:path";
import { editDistance, parseJson, quote, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { environmentName, type Flag, type Flags, type Values } from "./flags.ts";
import type { Scanned } from "./scan.ts";
import type { Place } from "./text-file.ts";
import { expandPath } from "./values.ts";

export { firstPositional, type Scanned, scan, scanOnly } from "./scan.ts";

export type Environment = Record<string, string | undefined>;

/** Flag values from a config file. */
export interface FileSettings {
  file: string;
  place: Place;
  settings: Map<string, string[]>;
}

interface Found {
  texts: string[];
  source: string;
  /** Lower is stronger. */
  rank: number;
  baseDir?: string;
}

const TRUE_WORDS = ["true", "1", "yes", "on"];
const FALSE_WORDS = ["false", "0", "no", "off"];

/** Gives each flag its value: from the command line, else the environment, else the config file, else its default. */
export function readFlags<F extends Flags>(
  flags: F,
  scanned: Scanned,
  env: Environment,
  file?: FileSettings,
): Values<F> {
  const entries = Object.entries(flags).map(([name, flag]) => {
    const found = find(name, flag, scanned, env, file);
    const rivalFlag = flags[flag.rival ?? ""];
    const rival = flag.rival && rivalFlag ? find(flag.rival, rivalFlag, scanned, env, file) : undefined;
    if (found && found.rank === rival?.rank)
      throw new UsageProblem(`Both ${found.source} and ${rival.source} are given.`, "Keep one.");
    if (found && found.rank < (rival?.rank ?? Infinity)) return [name, convert(flag, found)];
    if (flag.required && !rival) {
      const places = file && !flag.notFromFile ? `, or set ${name.replaceAll("-", "_")} in ${file.file}` : "";
      const firstRun = flag.firstRun && file?.settings.size === 0 ? `\n${flag.firstRun}` : "";
      throw new UsageProblem(
        `--${name} is missing.`,
        `Pass --${name} ${flag.hint}, or set ${environmentName(name)}${places}.${firstRun}`,
      );
    }
    return [name, { single: undefined, list: [], toggle: false }[flag.kind]];
  });
  return Object.fromEntries(entries) as Values<F>;
}

export function refuseArguments({ positionals: [stray] }: Pick<Scanned, "positionals">): void {
  if (stray !== undefined) throw new UsageProblem(`Stray argument ${quote(stray)}.`, "--help shows the usage.");
}

/** Other programs share the prefix, so only a near miss is refused: HOMELAB_DEPLOY_ACTON must not become a switch. */
export function refuseMisspeltVariables(env: Environment, flags: Flags): void {
  const prefix = environmentName("");
  const known = Object.keys(flags).map((name) => environmentName(name).slice(prefix.length));
  for (const name of Object.keys(env).filter((each) => each.startsWith(prefix))) {
    const typed = name.slice(prefix.length);
    const meant = known.includes(typed)
      ? undefined
      : known.find((each) => editDistance(typed.toUpperCase(), each) <= 1);
    if (meant)
      throw new UsageProblem(
        `Unknown variable ${quote(name)}. Did you mean ${prefix}${meant}?`,
        "Correct or unset it.",
      );
  }
}

export function parseValue<T>(parser: v.GenericSchema<string, T>, text: string, source: string): T {
  const parsed = v.safeParse(parser, parser.type === "picklist" ? text.trim().toLowerCase() : text, {
    abortPipeEarly: true,
  });
  if (parsed.success) return parsed.output;
  throw new UsageProblem(`${source} is ${quote(text)}, but ${parsed.issues[0].message}`);
}

function find(
  name: string,
  flag: Flag<unknown>,
  scanned: Scanned,
  env: Environment,
  file?: FileSettings,
): Found | undefined {
  const typed = scanned.given.get(name);
  if (typed) return { texts: typed, rank: 0, source: `--${name}` };
  if (flag.typedOnly) return undefined;
  const variable = env[environmentName(name)]?.trim();
  if (variable)
    return { texts: flag.kind === "list" ? splitList(variable) : [variable], rank: 1, source: environmentName(name) };
  const saved = file?.settings.get(name);
  if (file && saved && !flag.notFromFile) {
    return {
      texts: saved,
      rank: 2,
      source: `${name.replaceAll("-", "_")} in ${file.place(name)}`,
      baseDir: dirname(file.file),
    };
  }
  return flag.fallback === undefined ? undefined : { texts: [flag.fallback], rank: 3, source: `--${name}` };
}

/** A variable gives several values as a JSON array, because values may hold commas and spaces. */
function splitList(text: string): string[] {
  const list = parseJson(text);
  return v.is(v.array(v.string()), list) ? list : [text];
}

function convert(flag: Flag<unknown>, { texts, source, baseDir }: Found): unknown {
  const one = (text: string): unknown => {
    if (!flag.parser) return parseToggle(text, source);
    const value = parseValue(flag.parser, text, source);
    return flag.path ? expandPath(String(value), baseDir) : value;
  };
  return flag.kind === "list" ? texts.map(one) : one(texts.join(","));
}

function parseToggle(text: string, source: string): boolean {
  const word = text.toLowerCase();
  if (TRUE_WORDS.includes(word) || FALSE_WORDS.includes(word)) return TRUE_WORDS.includes(word);
  throw new UsageProblem(`${source} is ${quote(text)}, but must be true or false.`);
}
