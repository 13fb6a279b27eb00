import { cleanLine } from "@homelab-deploy/protocol";
import type { Repository } from "../git/repository.ts";
import type { Environment } from "../process/run.ts";
import { runNix } from "../system/profile.ts";

const MAX_COMMITS = 50;
const MAX_PACKAGES = 500;

/** The commits that going from one to the other adds (+) and drops (-), or null where the first is gone. */
export async function commitsBetween(repository: Repository, from: string, to: string): Promise<string[] | null> {
  const log = await repository.inMirror(
    "log",
    "--left-right",
    "--abbrev=8",
    "--format=%m %h %s",
    `${from}...${to}`,
    "--",
  );
  if (log.code !== 0) return null;
  return firstOf(log.stdout.replace(/^>/gm, "+").replace(/^</gm, "-"), MAX_COMMITS);
}

export async function packageChanges(from: string, to: string, env: Environment): Promise<string[]> {
  return firstOf(
    await runNix(["nix", "--extra-experimental-features", "nix-command", "store", "diff-closures", from, to], env),
    MAX_PACKAGES,
  );
}

export async function closureSize(path: string, env: Environment): Promise<number> {
  const line = await runNix(
    ["nix", "--extra-experimental-features", "nix-command", "path-info", "--closure-size", path],
    env,
  );
  return Number(line.trim().split(/\s+/).at(-1));
}

/** What dry-activate says of units. */
export function unitChanges(output: string[]): string[] {
  return output.filter((line) => /^would (NOT )?(stop|restart|reload|start) /.test(line));
}

function firstOf(text: string, count: number): string[] {
  const lines = text
    .split("\n")
    .map((line) => cleanLine(line, 200))
    .filter(Boolean);
  return lines.length <= count ? lines : [...lines.slice(0, count), `… and ${lines.length - count} more`];
}
