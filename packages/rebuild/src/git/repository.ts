import { rmSync } from "node:fs";
import { cleanText, Fault, formatDuration, looksLikeHash, quote, shortCommit } from "@homelab-deploy/protocol";
import type { Machine } from "../nix/explain.ts";
import { describeRemote, type FlakeUrl, type Pin } from "../nix/flake-url.ts";
import { type Captured, capture, type Environment } from "../process/run.ts";
import { type Git, isDamaged } from "./damage.ts";
import { requireSha1, SHA1_BY_DEFAULT } from "./object-format.ts";
import { bestRef, findNamed, noSuchRevision, parseRefs, type Refs } from "./refs.ts";

/** Listing refs is quick wherever the repository is reachable at all. */
const LIST_DEADLINE_MS = 60_000;
const NO_PROMPTS = { GIT_TERMINAL_PROMPT: "0", GCM_INTERACTIVE: "never", SSH_ASKPASS_REQUIRE: "never", LC_ALL: "C" };
const ALL_REFS = ["refs/heads/*", "refs/tags/*"];
const DENIED = /Username|Password|Authentication|denied|not found|\b40[134]\b/i;

export interface RepositorySettings {
  flake: FlakeUrl;
  mirrorDir: string;
  env: Environment;
  timeoutMs: number;
  signal?: AbortSignal;
  tree?: string;
  machine?: Machine;
}

/** The flake's git repository, as of its first look at it, with a local mirror for what a remote cannot answer. */
export class Repository {
  readonly name: string;
  private listed: Promise<Refs> | undefined;
  private mirrored: Promise<void> | undefined;
  private examined = false;

  constructor(private readonly settings: RepositorySettings) {
    this.name = describeRemote(settings.flake);
  }

  /** The one commit that a revision means right now. */
  async resolve(revision: string): Promise<Pin> {
    const refs = await this.refs();
    const pin =
      findNamed(refs, revision) ?? (looksLikeHash(revision) && (await this.findHash(refs, revision.toLowerCase())));
    if (!pin) throw noSuchRevision(refs, revision, this.name);
    return pin;
  }

  /** A commit that the repository is known to have had, so that its absence is no typing mistake. */
  async resolveKnown(commit: string): Promise<Pin> {
    const refs = await this.refs();
    const pin = findNamed(refs, commit) ?? (await this.findHash(refs, commit));
    if (pin) return pin;
    throw new Fault(
      "invalid_revision",
      `No branch or tag of ${this.name} reaches ${shortCommit(commit)} any more: its branch was rewritten or deleted.`,
      "Deploy again, to get what the branch holds now.",
    );
  }

  /** A commit that a revision once meant, under that revision's ref if it still reaches it. */
  async resolvePinned(commit: string, revision: string): Promise<Pin> {
    const named = findNamed(await this.refs(), revision);
    if (named?.commit === commit) return named;
    const pin = await (named ? this.resolveKnown(commit) : this.resolve(commit));
    return named && (await this.refsHolding(commit)).includes(named.ref) ? { commit, ref: named.ref } : pin;
  }

  refs(): Promise<Refs> {
    this.listed ??= this.listRefs();
    return this.listed;
  }

  async isAncestor(commit: string, of: string): Promise<boolean> {
    return (await this.inMirror("merge-base", "--is-ancestor", commit, of)).code === 0;
  }

  refsHolding(commit: string): Promise<string[]> {
    return this.ask("for-each-ref", "--format=%(refname)", `--contains=${commit}`);
  }

  /** Runs git in the mirror, once that is up to date. */
  async inMirror(...args: string[]): Promise<Captured> {
    this.mirrored ??= this.updateMirror();
    await this.mirrored;
    const answer = await this.mirrorGit(...args);
    // A fetch does not notice damage behind the tips, and git's answer would then pass for a "no".
    return /^(error|fatal): /m.test(answer.stderr) && (await this.replaceIfDamaged())
      ? this.mirrorGit(...args)
      : answer;
  }

  /** Fetches the last commits of some refs into a repository apart from the mirror, which it may deepen. */
  async fetchShallow(dir: string, refs: string[], depth: number): Promise<Git> {
    const fetched = await this.fetch(dir, refs, [`--depth=${depth}`, "--no-tags"]);
    if (fetched.code !== 0) throw this.unreachable(fetched.stderr);
    return (...args) => this.git([`--git-dir=${dir}`, ...args]);
  }

  private async listRefs(): Promise<Refs> {
    // git's protocol version 0 lists the refs in one round trip, and version 2 needs two.
    const args = [
      "-c",
      "protocol.version=0",
      "ls-remote",
      "--symref",
      "--",
      this.settings.flake.remote,
      "HEAD",
      "refs/heads/*",
      "refs/tags/*",
    ];
    const listing = await this.git(args, Math.min(LIST_DEADLINE_MS, this.settings.timeoutMs));
    if (listing.code !== 0) throw this.unreachable(listing.stderr);
    requireSha1(listing.stdout, this.name);
    return parseRefs(listing.stdout);
  }

  private async findHash(refs: Refs, hash: string): Promise<Pin | undefined> {
    const tips = [...refs.commits].filter(([, commit]) => commit === hash).map(([ref]) => ref);
    const tip = bestRef(tips, refs);
    if (tip) return { commit: hash, ref: tip };

    const pins = new Map<string, Pin>();
    for (const object of await this.ask("rev-parse", `--disambiguate=${hash}`)) {
      const [commit] = await this.ask("rev-parse", "--verify", "--quiet", `${object}^{commit}`);
      // The mirror still holds commits that a force push or a deleted branch has dropped.
      const ref = commit && bestRef(await this.refsHolding(commit), refs);
      if (commit && ref) pins.set(commit, { commit, ref });
    }
    if (pins.size > 1) {
      const candidates = [...pins.keys()].map(shortCommit).join(", ");
      throw new Fault(
        "invalid_revision",
        `${quote(hash)} is ambiguous: it starts ${candidates}.`,
        "Give more of the hash.",
      );
    }
    if (pins.size === 0 && (await this.replaceIfDamaged())) return this.findHash(refs, hash);
    return [...pins.values()][0];
  }

  private async updateMirror(): Promise<void> {
    // A killed fetch leaves locks or damage behind, and the mirror is only a cache.
    if ((await this.fetch()).code !== 0) await this.replaceMirror();
  }

  /** Looks only once, and returns whether the mirror is now a new one. */
  private async replaceIfDamaged(): Promise<boolean> {
    if (this.examined) return false;
    this.examined = true;
    if (!(await isDamaged(this.settings.mirrorDir, (...args) => this.mirrorGit(...args)))) return false;
    this.mirrored = this.replaceMirror();
    await this.mirrored;
    return true;
  }

  private async replaceMirror(): Promise<void> {
    rmSync(this.settings.mirrorDir, { recursive: true, force: true });
    const again = await this.fetch();
    if (again.code !== 0) throw this.unreachable(again.stderr);
  }

  private async fetch(
    dir: string = this.settings.mirrorDir,
    refs: string[] = ALL_REFS,
    more: string[] = [],
  ): Promise<Captured> {
    const { flake } = this.settings;
    await this.git(["init", "--quiet", "--bare", "--template=", dir]);
    // The URL is given each time, so that its credentials are not stored.
    const options = ["--quiet", "--prune", "--no-write-fetch-head", "--no-recurse-submodules", ...more];
    const refspecs = refs.map((ref) => `+${ref}:${ref}`);
    return this.git([
      `--git-dir=${dir}`,
      "-c",
      "gc.autoDetach=false",
      "fetch",
      ...options,
      "--",
      flake.remote,
      ...refspecs,
    ]);
  }

  private async ask(...args: string[]): Promise<string[]> {
    const { stdout } = await this.inMirror(...args);
    return stdout.split("\n").filter(Boolean);
  }

  private mirrorGit(...args: string[]): Promise<Captured> {
    return this.git([`--git-dir=${this.settings.mirrorDir}`, ...args]);
  }

  private async git(args: string[], deadlineMs: number = this.settings.timeoutMs): Promise<Captured> {
    const { signal, tree } = this.settings;
    const env = { ...this.settings.env, ...NO_PROMPTS, ...SHA1_BY_DEFAULT };
    const deadline = AbortSignal.timeout(deadlineMs);
    const both = signal ? AbortSignal.any([signal, deadline]) : deadline;
    try {
      return await capture({ argv: ["git", ...args], env, cwd: "/", signal: both, tree });
    } catch (error) {
      throw error === deadline.reason
        ? this.unreachable(`git gave no answer within ${formatDuration(deadlineMs)}.`)
        : error;
    }
  }

  private unreachable(stderr: string): Fault {
    const said = cleanText(stderr).split("\n").filter(Boolean).slice(0, 4).join("\n");
    const { machine = "host" } = this.settings;
    const user = machine === "host" ? "root on the host" : "the builder's user";
    let remedy = `Check --flake-url, and that the ${machine} can reach the git server.`;
    if (this.settings.flake.remote.startsWith("ssh:")) {
      remedy = `Check --flake-url, and that ${user} has an SSH key for the server and knows its host key.`;
    } else if (this.settings.flake.remote.startsWith("http") && DENIED.test(stderr)) {
      remedy = `If it is private: git does not read Nix's access-tokens or netrc-file. Give ${machine === "host" ? "root" : user} a ~/.netrc or a git credential helper too.`;
    }
    return new Fault("repository_unreachable", `Cannot reach the repository ${this.name}:\n${said}`, remedy);
  }
}
