import { cleanLine, Fault } from "@homelab-deploy/protocol";
import { capture, describeExit, type Environment } from "../process/run.ts";
import type { StoredGeneration, System } from "./system.ts";

/** These only move links, but wait for a garbage collection that holds Nix's lock. */
const DEADLINE_MS = 5 * 60_000;

/** Runs a short Nix command, and returns what it printed. */
export async function runNix(argv: [string, ...string[]], env: Environment): Promise<string> {
  const done = await capture({ argv, env, cwd: "/", signal: AbortSignal.timeout(DEADLINE_MS) });
  if (done.code !== 0)
    throw new Fault("internal_error", `${argv[0]} ${describeExit(done)}: ${cleanLine(done.stderr.trim(), 400)}`);
  return done.stdout;
}

/** Keeps store paths from garbage collection for as long as `link`, `link-2` and so on exist. */
export async function addRoots(link: string, paths: string[], env: Environment): Promise<void> {
  await runNix(["nix-store", "--add-root", link, "--indirect", "--realise", ...paths], env);
}

export class Profile {
  constructor(
    private readonly system: System,
    private readonly env: Environment,
  ) {}

  /** Uses the generation if it still holds that system, and otherwise makes a new one. */
  async pointAt(path: string, generation: number | null): Promise<void> {
    const kept = this.system.generations().some(({ number, system }) => number === generation && system === path);
    await this.nixEnv(...(kept ? ["--switch-generation", `${generation}`] : ["--set", path]));
  }

  async delete(generations: number[]): Promise<void> {
    if (generations.length > 0) await this.nixEnv("--delete-generations", ...generations.map(String));
  }

  private nixEnv(...args: string[]): Promise<string> {
    return runNix(["nix-env", "--profile", this.system.profileLink, ...args], this.env);
  }
}

export interface Retention {
  count?: number | undefined;
  ageMs?: number | undefined;
}

/** The generations that no rule keeps. `needed` names systems that must stay, each in its newest generation. */
export function expiredGenerations(
  all: StoredGeneration[],
  { count, ageMs }: Retention,
  current: number | null,
  needed: (string | null | undefined)[],
  now: number,
): number[] {
  if (count === undefined && ageMs === undefined) return [];
  const previous = all.findLast(({ number }) => number < (current ?? 0))?.number;
  const kept = new Set([
    current,
    previous,
    ...needed.map((path) => all.findLast(({ system }) => system === path)?.number),
  ]);
  return all
    .filter(({ created }, index) => index < all.length - (count ?? 0) && now - created > (ageMs ?? -Infinity))
    .map(({ number }) => number)
    .filter((number) => !kept.has(number));
}
