import { existsSync, mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Fault, type Wanted } from "@homelab-deploy/protocol";
import {
  type Environment,
  type Evaluation,
  evaluateSystem,
  type Pin,
  pinnedRef,
  Repository,
  realise,
  requireAllowedRef,
  SHA1_BY_DEFAULT,
  withCacheRepair,
} from "@homelab-deploy/rebuild";
import type { Cache } from "./cache/open.ts";
import type { BuilderSettings } from "./settings.ts";
import type { Systems } from "./systems.ts";

const GIT_TIMEOUT_MS = 10 * 60_000;

export interface Watcher {
  signal: AbortSignal;
  onLines(lines: string[]): void;
  /** Comes before anything is built, so that it can still abort. */
  onEvaluated(evaluation: Evaluation): void;
}

/** Takes one commit and attribute to a system that hosts can download. */
export class Work {
  evaluations = 0;
  private readonly env: Environment = { ...process.env, ...SHA1_BY_DEFAULT };
  private readonly workDir: string;
  /** Two fetches into the mirror would fail each other. */
  private mirrorFree: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly settings: BuilderSettings,
    private readonly systems: Systems,
    private readonly cache: Cache,
  ) {
    this.workDir = join(settings.stateDir, "work");
    rmSync(this.workDir, { recursive: true, force: true });
    mkdirSync(this.workDir);
  }

  async provide(wanted: Wanted, watcher: Watcher): Promise<string> {
    const { systems, settings } = this;
    const { signal, onLines } = watcher;
    const reporting = { env: this.env, workDir: mkdtempSync(join(this.workDir, "build-")), onLines };
    try {
      let [evaluation, system] = [systems.evaluationOf(wanted), systems.builtOf(wanted)];
      // The garbage collector may have taken the derivation.
      if (!evaluation || (!system && !existsSync(evaluation.derivation))) {
        const flakeRef = pinnedRef(settings.flake, await this.resolve(wanted.commit, signal));
        onLines([`evaluating ${wanted.attribute} on the builder...`]);
        this.evaluations++;
        evaluation = await withCacheRepair(() => evaluateSystem(flakeRef, wanted.attribute, { signal }, reporting), {
          env: this.env,
          signal,
          report: (message) => onLines([message]),
        });
        systems.remember(wanted, evaluation, 0);
      } else if (settings.allowRefs.length > 0) await this.resolve(wanted.commit, signal);
      watcher.onEvaluated(evaluation);
      signal.throwIfAborted();

      system ??= await realise(evaluation.derivation, systems.linkOf(wanted), { signal }, reporting);
      systems.remember(wanted, evaluation, Date.now());
      await this.cache.offer(system, { signal });
      return system;
    } finally {
      rmSync(reporting.workDir, { recursive: true, force: true });
    }
  }

  /** A forge serves the commits of forks under the same URL, so a host's word that it is ours is not enough. */
  private resolve(commit: string, signal: AbortSignal): Promise<Pin> {
    const { flake, stateDir, allowRefs } = this.settings;
    const repository = new Repository({
      flake,
      mirrorDir: join(stateDir, "mirror.git"),
      env: this.env,
      timeoutMs: GIT_TIMEOUT_MS,
      signal,
    });
    const resolved = this.mirrorFree.then(async () => {
      const pin = await repository.resolve(commit);
      // A branch may be named like a hash.
      if (pin.commit !== commit)
        throw new Fault("invalid_revision", `A branch or tag is named ${commit}.`, "Delete it.");
      if (allowRefs.length > 0) await requireAllowedRef(repository, commit, allowRefs, "It builds");
      return pin;
    });
    this.mirrorFree = resolved.catch(() => {});
    return resolved;
  }
}
