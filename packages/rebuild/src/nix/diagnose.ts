// After a failed build: asks Nix for what its output has left out.
import { parseJson, plural } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { type Command, capture } from "../process/run.ts";
import { keyLines, readBuildLog } from "./build-log.ts";
import { explainBuild, FAILED_BUILDER, QUOTED } from "./explain.ts";
import { nameOwnFiles, withStorePaths } from "./own-files.ts";

/** Both questions are about what is in the store already. */
const DEADLINE_MS = 30_000;
const LEFT_OUT = /^\[\d+ bytes of output left out\]$/;
const Prefetched = v.object({ storePath: v.string() });

export interface FailedBuild extends Omit<Command, "argv"> {
  output: string[];
  /** What was evaluated, if anything was. */
  flakeRef: string | undefined;
  onLines(lines: string[]): void;
}

/** The lines that say why. Whatever goes wrong here, the build's own failure is still told. */
export async function diagnose({ output, flakeRef, onLines, ...rest }: FailedBuild): Promise<string[]> {
  const reasons = explainBuild(output);
  const deadline = AbortSignal.timeout(DEADLINE_MS);
  const command = { ...rest, signal: rest.signal ? AbortSignal.any([rest.signal, deadline]) : deadline };
  const derivation = FAILED_BUILDER.exec(reasons.join("\n"))?.[1];
  try {
    if (derivation) {
      const log = await readBuildLog(derivation, command);
      if (log.length === 0) return reasons;
      if (!holdsWhole(output, log)) onLines([`the log of ${derivation}:`, ...log.map((line) => `> ${line}`)]);
      return withLog(reasons.slice(reasons.findLastIndex((line) => line.startsWith("error: "))), log);
    }
    const namesFiles = output.some((line) => /-source\/|»\/|Failed assertions:/.test(line));
    const source = flakeRef && namesFiles ? await sourceOf(flakeRef, command) : undefined;
    if (!flakeRef || !source) return reasons;
    return nameOwnFiles(withStorePaths(reasons, flakeRef, source), withStorePaths(output, flakeRef, source), source);
  } catch {
    return reasons;
  }
}

/** Nix prints a log as it comes with -L and in `nix-store`, and otherwise quotes its end. */
function holdsWhole(output: string[], log: string[]): boolean {
  const quoted = output.filter((line) => QUOTED.test(line)).length;
  const streamed = [log[0], log.at(-1)].every((end) =>
    output.some((line) => !QUOTED.test(line) && line.endsWith(end ?? "")),
  );
  return quoted >= log.length || (streamed && !output.some((line) => LEFT_OUT.test(line)));
}

function withLog([verdict = "", ...rest]: string[], log: string[]): string[] {
  const lines = keyLines(log);
  return [
    verdict,
    ...rest.filter((line) => /^\s*(Reason|note): /.test(line)),
    ...lines.map((line) => `  > ${line}`),
    ...(lines.includes("…") ? [`hd-deploy logs has the ${plural(log.length, "line")} of its log.`] : []),
  ];
}

async function sourceOf(flakeRef: string, command: Omit<Command, "argv">): Promise<string | undefined> {
  const flags = ["--extra-experimental-features", "nix-command flakes", "--json"];
  const { stdout } = await capture({ ...command, argv: ["nix", "flake", "prefetch", ...flags, flakeRef] });
  const answer = parseJson(stdout);
  return v.is(Prefetched, answer) ? answer.storePath : undefined;
}
