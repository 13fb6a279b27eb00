import { join } from "node:path";
import { Fault } from "@homelab-deploy/protocol";
import { type Command, describeExit, type Environment, type Exit, runLogged } from "../process/run.ts";
import { diagnose } from "./diagnose.ts";
import { explainActivation, hintFor, isVerdict, type Machine } from "./explain.ts";
import { withIncrementalFetch } from "./incremental-fetch.ts";

export const OUTPUT_FILE = "output";

/** A full trace of NixOS has over 1000 lines, and newer Nix prints four for each derivation that needed a failed one. */
const TAIL_LINES = { build: 5000, activation: 400 };
/** An infinite recursion whose position is in nixpkgs. Old Nix names the user's own file only in a full trace. */
const UNPLACED_RECURSION = /^error: infinite recursion encountered\n {2}at [/«]/m;
/** Newer Nix has git count aloud, in hundreds of lines for each fetch. */
const GIT_PROGRESS = /^(remote: )?([A-Z][a-z]+ (objects|deltas): +\d+|Total \d+ \(delta )/;
const FULL_TRACE = "eval-cache = false\nshow-trace = true";

export type Control = Pick<Command, "signal" | "tree" | "onStart" | "awaitWork" | "isDone">;

export interface Reporting {
  env: Environment;
  /** Takes the output file. */
  workDir: string;
  machine?: Machine;
  onLines(lines: string[]): void;
}

export interface CommandResult {
  exit: Exit;
  /** The last of its output. */
  output: string[];
  /** Unless it succeeded. */
  fault: Fault | undefined;
}

/** Runs a build or an activation, passes its output on, and picks from it why it failed. */
export async function runExplained(
  name: string,
  argv: Command["argv"],
  kind: "build" | "activation",
  control: Control,
  { env, workDir, machine, onLines }: Reporting,
  flakeRef?: string,
): Promise<CommandResult> {
  let tail: string[] = [];
  // The switch's own complaints are kept apart, because systemctl's output for each failed unit would push them out of
  // the tail.
  const verdicts: string[] = [];
  const exit = await runLogged({ argv, env, cwd: workDir, ...control }, join(workDir, OUTPUT_FILE), (read) => {
    const lines = read.filter((line) => !GIT_PROGRESS.test(line));
    if (lines.length === 0) return;
    tail = tail.concat(lines);
    verdicts.push(
      ...tail
        .splice(0, tail.length - TAIL_LINES[kind])
        .filter(isVerdict)
        .slice(0, TAIL_LINES.activation - verdicts.length),
    );
    onLines(lines);
  });
  const output = [...verdicts, ...tail];
  if (exit.code === 0) return { exit, output, fault: undefined };
  const { signal, tree } = control;
  const reasons =
    kind === "build"
      ? await diagnose({ output, flakeRef, onLines, env, cwd: workDir, signal, tree })
      : explainActivation(output);
  const what = [`${name} ${describeExit(exit)}.`, ...reasons.map(abbreviate)].join("\n");
  return { exit, output, fault: new Fault("build_failed", what, hintFor(what, machine)) };
}

/** Runs a command that evaluates a flake, and once more where only that gets Nix to say where it fails. */
export async function runEvaluating(
  name: string,
  argv: Command["argv"],
  flakeRef: string,
  control: Control,
  reporting: Reporting,
): Promise<CommandResult> {
  const run = (env: Environment): Promise<CommandResult> =>
    runExplained(name, argv, "build", control, { ...reporting, env }, flakeRef);
  const env = withIncrementalFetch(reporting.env, flakeRef);
  const ending = await run(env);
  if (!UNPLACED_RECURSION.test(ending.fault?.message ?? "")) return ending;
  reporting.onLines(["evaluating again, with a full trace..."]);
  return run({ ...env, NIX_CONFIG: `${env.NIX_CONFIG ?? ""}\n${FULL_TRACE}` });
}

/** Keeps the whole explanation, with its last line, inside one message. */
function abbreviate(line: string): string {
  return line.length <= 360 ? line : `${line.slice(0, 240)} … ${line.slice(-110)}`.toWellFormed();
}
