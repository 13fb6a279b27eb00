// Hosts build what the git server has, so a commit that is only here is silently left out of a deploy.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Observer } from "@homelab-deploy/fleet";
import { plural, shortBranch } from "@homelab-deploy/protocol";
import type { Context } from "./command.ts";
import { findInitRecord } from "./init-record.ts";
import { isSameRepository } from "./setup/flake/url.ts";

/** A branch of the checkout around the working directory, with commits that no remote's branch of that name has. */
interface LocalBranch {
  name: string;
  /** The newest first. */
  unpushed: string[];
  isOnRemote: boolean;
  /** One of the checkout's remotes is the flake that init has noted. */
  isOfFleet: boolean;
  /** The checkout's latest commits. A host that names one of them uses this repository. */
  recent: string[];
}

const MOST_COMMITS = "--max-count=2000";

/**
 * Does the work, and warns once if the branch has commits here that the hosts will not get. git runs beside the work,
 * which never waits for it, and does not ask the network.
 */
export async function noticeUnpushed<T>(
  revision: string,
  context: Context,
  observer: Observer,
  work: (observer: Observer) => Promise<T>,
): Promise<T> {
  const stop = new AbortController();
  let branch: LocalBranch | undefined;
  let commit: string | undefined;
  const tell = (): void => {
    const message = branch && describeUnpushed(branch, commit);
    branch = undefined;
    if (message) observer({ type: "warning", message });
  };
  readBranch(revision, context, stop.signal).then(
    (found) => {
      branch = found;
      if (commit && !stop.signal.aborted) tell();
    },
    // There is no git, no such branch here, or no time left.
    () => {},
  );
  try {
    return await work((event) => {
      observer(event);
      if (event.type === "response") commit ??= event.response.commit ?? undefined;
      if (commit) tell();
    });
  } finally {
    stop.abort();
    tell();
  }
}

/** `commit` is what a host has found at the branch's tip, if any has. */
function describeUnpushed(branch: LocalBranch, commit: string | undefined): string | undefined {
  const { name, unpushed, isOnRemote, isOfFleet, recent } = branch;
  if (!isOfFleet && !(commit && recent.includes(commit))) return undefined;
  // The server may have more than this checkout knows, after a push to a URL.
  const count =
    commit && unpushed.includes(commit) ? unpushed.indexOf(commit) : isOnRemote ? unpushed.length : undefined;
  if (count === 0 || (count === undefined && commit)) return undefined;
  const what = count ? `${plural(count, "commit")} on ${name} ${count === 1 ? "is" : "are"}` : `The branch ${name} is`;
  return `${what} not pushed, and hosts get only what is.\nPush ${name}, then run this again.`;
}

async function readBranch(
  revision: string,
  { config, env }: Context,
  signal: AbortSignal,
): Promise<LocalBranch | undefined> {
  if (!isInCheckout(process.cwd())) return undefined;
  const git = (...args: string[]): Promise<string[]> =>
    new Promise((resolve, reject) => {
      execFile("git", args, { env, signal }, (error, stdout) =>
        error ? reject(error) : resolve(stdout.split(/\s+/).filter(Boolean)),
      );
    });
  const name = revision === "master" ? await masterOrDefault(git) : shortBranch(revision);
  const [local, remote] = [`refs/heads/${name}`, `--remotes=*/${name}`];
  const unpushed = await git("rev-list", MOST_COMMITS, "--topo-order", local, "--not", remote, "--");
  if (unpushed.length === 0) return undefined;
  const [tips, recent, remotes] = await Promise.all([
    git("rev-parse", remote),
    git("rev-list", MOST_COMMITS, local, "--remotes", "--"),
    git("remote", "--verbose"),
  ]);
  const flakeUrl = findInitRecord(config)?.flake_url;
  const isOfFleet = flakeUrl !== undefined && remotes.some((url) => isSameRepository(url, flakeUrl));
  return { name, unpushed, isOnRemote: tips.length > 0, isOfFleet, recent };
}

/** A deploy that names no branch asks for master, which many a repository does not have. */
async function masterOrDefault(git: (...args: string[]) => Promise<string[]>): Promise<string> {
  const patterns = ["refs/heads/master", "refs/remotes/*/master", "refs/remotes/origin/HEAD"];
  const refs = await git("for-each-ref", "--format=%(refname) %(symref)", ...patterns);
  if (refs.some((ref) => ref.endsWith("/master"))) return "master";
  return refs.at(-1)?.replace("refs/remotes/origin/", "") ?? "main";
}

function isInCheckout(dir: string): boolean {
  return existsSync(join(dir, ".git")) || (dirname(dir) !== dir && isInCheckout(dirname(dir)));
}
