import { join } from "node:path";
import { Fault } from "@homelab-deploy/protocol";
import { type Command, describeExit, type Environment, type Exit, runLogged } from "../process/run.ts";
import { explainActivation, explainBuild, hintFor, isVerdict, type Machine } from "./explain.ts";

export const OUTPUT_FILE = "output";

/** Enough for Nix's longest traces. */
const TAIL_LINES = 400;

export type Control = Pick<Command, "signal" | "tree" | "onStart">;

export interface Reporting {
  env: Environment;
  /** Takes the output file. */
  workDir: string;
  machine?: Machine;
  onLines(lines: string[]): void;
}

/** How a command ended. */
export interface Ending {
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
): Promise<Ending> {
  let tail: string[] = [];
  // These come long before the end, where systemctl's account of each failed unit follows.
  const verdicts: string[] = [];
  const exit = await runLogged({ argv, env, cwd: workDir, ...control }, join(workDir, OUTPUT_FILE), (lines) => {
    tail = tail.concat(lines);
    verdicts.push(
      ...tail
        .splice(0, tail.length - TAIL_LINES)
        .filter(isVerdict)
        .slice(0, TAIL_LINES - verdicts.length),
    );
    onLines(lines);
  });
  const output = [...verdicts, ...tail];
  if (exit.code === 0) return { exit, output, fault: undefined };
  const reasons = kind === "build" ? explainBuild(output) : explainActivation(output);
  const what = [`${name} ${describeExit(exit)}.`, ...reasons.map(abbreviate)].join("\n");
  return { exit, output, fault: new Fault("build_failed", what, hintFor(what, machine)) };
}

/** Keeps the whole explanation, with its last line, inside one message. */
function abbreviate(line: string): string {
  return line.length <= 360 ? line : `${line.slice(0, 240)} … ${line.slice(-110)}`.toWellFormed();
}
