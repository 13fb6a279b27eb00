import { cleanLine, firstLines } from "@homelab-deploy/protocol";
import type { Environment } from "../process/run.ts";
import { runNix } from "../system/profile.ts";

const MAX_PACKAGES = 500;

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

export function firstOf(text: string, count: number): string[] {
  const lines = text
    .split("\n")
    .map((line) => cleanLine(line, 200))
    .filter(Boolean);
  return firstLines(lines, count);
}
