import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Environment } from "@homelab-deploy/command-line";

export interface Checkout {
  /** As git has it, so perhaps with credentials. */
  origin: string;
  defaultBranch: string | undefined;
  /** The nearest directory with a flake.nix, from the top, which is ".". */
  flakeDir: string | undefined;
}

const GIT_DEADLINE_MS = 10_000;
const USUAL_BRANCHES = ["main", "master"];

/** What the git checkout around the working directory knows of its origin. It never asks the network. */
export function readCheckout(env: Environment): Checkout | undefined {
  const git = (...args: string[]): string | undefined => {
    const { status, stdout } = spawnSync("git", args, { env, encoding: "utf8", timeout: GIT_DEADLINE_MS });
    return status === 0 ? stdout.trim() : undefined;
  };
  const [top, origin] = [git("rev-parse", "--show-toplevel"), git("remote", "get-url", "origin")];
  if (!top || !origin) return undefined;
  const head = git("symbolic-ref", "--quiet", "refs/remotes/origin/HEAD")?.replace("refs/remotes/origin/", "");
  const branches = git("for-each-ref", "--format=%(refname:lstrip=3)", "refs/remotes/origin") ?? "";
  return {
    origin,
    defaultBranch: head ?? usualBranch((branches || git("branch", "--show-current") || "").split("\n")),
    flakeDir: findFlake(top, git("rev-parse", "--show-prefix")?.replace(/\/$/, "") || "."),
  };
}

/** A repository that was pushed and never cloned has no origin/HEAD. */
function usualBranch(branches: string[]): string | undefined {
  const usual = branches.filter((branch) => USUAL_BRANCHES.includes(branch));
  return usual.length === 1 ? usual[0] : undefined;
}

function findFlake(top: string, dir: string): string | undefined {
  if (existsSync(join(top, dir, "flake.nix"))) return dir;
  return dir === "." ? undefined : findFlake(top, dirname(dir));
}
