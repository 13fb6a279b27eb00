import { parseArgs } from "node:util";
import { cleanLine, didYouMean, nearest, quote, UsageProblem } from "@homelab-deploy/protocol";
import type { Flags } from "./flags.ts";

export interface Scanned {
  given: Map<string, string[]>;
  positionals: string[];
}

type Token = NonNullable<ReturnType<typeof parseArgs>["tokens"]>[number];

/** How other tools name hosts. A command that has --all takes them as arguments. */
const TARGET_FLAGS = ["--on", "--host", "--hosts", "--target", "--target-host"];

/** Sorts arguments into flags and positionals, and refuses whatever it would have to guess at. */
export function scan(args: string[], flags: Flags): Scanned {
  const scanned: Scanned = { given: new Map(), positionals: [] };
  for (const token of tokenise(args, flags)) {
    if (token.kind === "positional") scanned.positionals.push(token.value);
    if (token.kind !== "option") continue;
    const flag = Object.hasOwn(flags, token.name) ? flags[token.name] : undefined;
    if (!flag) throw unknownFlag(args[token.index] ?? token.rawName, flags);
    const { name, value } = token;
    if (
      flag.kind !== "toggle" &&
      (value === undefined || (value.startsWith("-") && !token.inlineValue && !flag.dashes))
    ) {
      const found = value === undefined ? "" : `, and ${quote(value)} looks like a flag`;
      throw new UsageProblem(`--${name} needs a value${found}.`, `Write --${name} ${flag.hint}.`);
    }
    const earlier = scanned.given.get(name) ?? [];
    if (flag.kind !== "list" && earlier.length > 0) throw new UsageProblem(`--${name} is given twice.`, "Keep one.");
    scanned.given.set(name, [...earlier, value ?? "true"]);
  }
  return scanned;
}

/** Reads one flag, and passes over whatever is wrong with the rest. */
export function scanOnly(name: string, args: string[], flags: Flags): Scanned {
  const values = tokenise(args, flags).flatMap((token) =>
    token.kind === "option" && token.name === name ? (token.value ?? []) : [],
  );
  return { given: new Map(values.length > 0 ? [[name, values.slice(0, 1)]] : []), positionals: [] };
}

/** Where the first positional argument stands. */
export function firstPositional(args: string[], flags: Flags): number | undefined {
  for (const token of tokenise(args, flags)) {
    if (token.kind === "positional") return token.index;
    if (token.kind === "option" && !Object.hasOwn(flags, token.name)) {
      throw unknownFlag(args[token.index] ?? token.rawName, flags);
    }
  }
  return undefined;
}

function tokenise(args: string[], flags: Flags): Token[] {
  const options = Object.fromEntries(
    Object.entries(flags).map(([name, { kind, short }]) => [
      name,
      { type: kind === "toggle" ? ("boolean" as const) : ("string" as const), ...(short && { short }) },
    ]),
  );
  // A flag that may stand alone takes the next argument only if that is one of its values, or a misspelling of one.
  const completed = args.map((arg, index) => {
    const bare = arg.startsWith("--") && Object.hasOwn(flags, arg.slice(2)) ? flags[arg.slice(2)]?.bare : undefined;
    return bare && nearest(args[index + 1] ?? "", bare) === undefined ? `${arg}=${bare[0]}` : arg;
  });
  return parseArgs({ args: completed, options, strict: false, allowPositionals: true, tokens: true }).tokens;
}

function unknownFlag(argument: string, flags: Flags): UsageProblem {
  const typed = argument.replace(/=.*/s, "");
  const names = Object.keys(flags).map((name) => `--${name}`);
  if (TARGET_FLAGS.includes(typed) && Object.hasOwn(flags, "all"))
    return new UsageProblem(
      `Unknown flag ${typed}.`,
      "Hosts are named without a flag, as in: hd-deploy deploy web1 web2",
    );
  const guess = didYouMean(typed.replace(/^-+/, "--"), names);
  return new UsageProblem(`Unknown flag ${cleanLine(typed, 80)}.${guess}`, "--help lists the flags.");
}
