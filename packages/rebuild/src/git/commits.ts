// The commits that a deploy would add and drop.
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { shortCommit, shortRef } from "@homelab-deploy/protocol";
import { firstOf } from "../nix/changes.ts";
import type { Pin } from "../nix/flake-url.ts";
import type { Git } from "./damage.ts";
import type { Repository } from "./repository.ts";

const MAX_COMMITS = 50;
/** Each step fetches only what the last one lacks, and most deploys are a few commits apart. */
const DEPTHS = [2, 4, 16, 64];

export interface Commits {
  /** Each starts with + or -. Null where they are not known, which the note then explains. */
  commits: string[] | null;
  note?: string | undefined;
}

/** The commits that going from one to the other adds (+) and drops (-), or null where the first is gone. */
export function commitsBetween(repository: Repository, from: string, to: string): Promise<string[] | null> {
  return listCommits((...args) => repository.inMirror(...args), from, to);
}

/** From the mirror, which has the whole history. */
export async function compareInMirror(repository: Repository, from: Pin, to: Pin): Promise<Commits> {
  const commits = await commitsBetween(repository, from.commit, to.commit);
  const tip = (await repository.refs()).commits.get(from.ref);
  const dropped = !commits || (tip !== undefined && !(await repository.isAncestor(from.commit, tip)));
  return { commits, note: dropped ? describeLoss(from, tip) : undefined };
}

/** For a host that is not to hold the whole history: fetches only as deep as it has to, into `dir`, and removes that. */
export async function compareShallow(repository: Repository, from: Pin, to: Pin, dir: string): Promise<Commits> {
  if (from.commit === to.commit) return { commits: [] };
  const tip = (await repository.refs()).commits.get(from.ref);
  const refs = [...new Set([to.ref, ...(tip ? [from.ref] : [])])];
  try {
    for (const depth of DEPTHS) {
      const git = await repository.fetchShallow(dir, refs, depth);
      const range = await git("rev-list", `${from.commit}...${to.commit}`, "--");
      const cuts = existsSync(join(dir, "shallow")) ? readFileSync(join(dir, "shallow"), "utf8").split("\n") : [];
      // If the range includes a commit where the shallow history ends, more commits may lie behind it.
      if (range.code === 0 && !cuts.some((cut) => cut !== "" && range.stdout.includes(cut)))
        return { commits: await listCommits(git, from.commit, to.commit) };
      if (cuts.length === 0) return { commits: null, note: describeLoss(from, tip) };
    }
    const far = `the running ${shortCommit(from.commit)} is over ${DEPTHS.at(-1)} commits back, where shallow=1 does not look`;
    return { commits: null, note: `unknown: the branch was rewritten, or ${far}` };
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}

async function listCommits(git: Git, from: string, to: string): Promise<string[] | null> {
  const log = await git("log", "--left-right", "--abbrev=8", "--format=%m %h %s", `${from}...${to}`, "--");
  return log.code === 0 ? firstOf(log.stdout.replace(/^>/gm, "+").replace(/^</gm, "-"), MAX_COMMITS) : null;
}

function describeLoss({ commit, ref }: Pin, tip: string | undefined): string {
  const what = ref.startsWith("refs/tags/")
    ? `The tag was ${tip ? "moved" : "deleted"}`
    : `The branch was ${tip ? "rewritten" : "deleted"}`;
  return `${what}: the running ${shortCommit(commit)} is no longer on ${shortRef(ref)}`;
}
