import { accessSync, constants, existsSync, mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Fault, messageOf, type Wanted } from "@homelab-deploy/protocol";
import {
  type Environment,
  type Evaluation,
  evaluateSystem,
  type Pin,
  pinnedRef,
  type Reporting,
  Repository,
  realise,
  requireAllowedRef,
  SHA1_BY_DEFAULT,
  withCacheRepair,
  withGitConfig,
  withLargerHeap,
} from "@homelab-deploy/rebuild";
import { claimStateDir } from "../state/claim.ts";
import type { Cache } from "./cache/open.ts";
import type { BuilderSettings } from "./settings.ts";
import type { Systems } from "./systems.ts";

const GIT_TIMEOUT_MS = 10 * 60_000;
/** Of the free memory, for all evaluations together. The rest stays free for builds. */
const HEAP_SHARE = 1 / 4;
const MAX_TRIES = 3;

export interface BuildObserver {
  signal: AbortSignal;
  onLines(lines: string[]): void;
  /** Comes before anything is built, so that it can still abort. */
  onEvaluated(evaluation: Evaluation): void;
}

/** Takes one commit and attribute to a system that hosts can download. */
export class BuildRunner {
  evaluations = 0;
  /** git keeps whole packs, because a cut fetch of loose objects leaves other builds a commit without its files. */
  private readonly env: Environment = withGitConfig({ ...process.env, ...SHA1_BY_DEFAULT }, "fetch.unpackLimit", "1");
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

  /** Puts back what builds need, if the state directory has been deleted since the start. */
  async restoreState(): Promise<void> {
    const { stateDir, log } = this.settings;
    try {
      if (!existsSync(this.workDir)) {
        log.warn("state_lost", { state_dir: stateDir });
        if (!existsSync(join(stateDir, "listener.json"))) await claimStateDir(stateDir);
        mkdirSync(this.workDir, { recursive: true });
      }
      this.cache.restoreKey();
      accessSync(this.workDir, constants.W_OK);
    } catch (error) {
      throw new Fault(
        "build_failed",
        `Cannot use the state directory ${stateDir}: ${messageOf(error)}.`,
        "Restart the builder, with a state directory that it can write to.",
      );
    }
  }

  /** Nix knows a root by its link's path, which changes when the state directory is moved. */
  async registerRoot(system: string, link: string): Promise<void> {
    const reporting = this.newReporting(() => {});
    await realise(system, link, {}, reporting).finally(() =>
      rmSync(reporting.workDir, { recursive: true, force: true }),
    );
  }

  async provide(wanted: Wanted, observer: BuildObserver): Promise<string> {
    const { systems } = this;
    const { signal, onLines } = observer;
    await this.restoreState();
    const reporting = this.newReporting(onLines);
    try {
      for (let tries = 1; ; tries++) {
        const evaluation = await this.evaluate(wanted, signal, reporting);
        observer.onEvaluated(evaluation);
        signal.throwIfAborted();
        const system =
          systems.builtOf(wanted) ??
          (await realise(evaluation.derivation, systems.linkOf(wanted), { signal }, reporting).catch(
            (error: unknown) => {
              // Nothing roots a derivation between its evaluation and its build.
              if (signal.aborted || tries === MAX_TRIES || existsSync(evaluation.derivation)) throw error;
              onLines(["a garbage collection has taken the derivation"]);
            },
          ));
        if (!system) continue;
        systems.remember(wanted, evaluation, Date.now());
        await this.cache.offer(system, { signal });
        return system;
      }
    } finally {
      rmSync(reporting.workDir, { recursive: true, force: true });
    }
  }

  /** Takes the remembered evaluation, unless the garbage collector has left neither its system nor its derivation. */
  private async evaluate(wanted: Wanted, signal: AbortSignal, reporting: Reporting): Promise<Evaluation> {
    const { systems, settings, env } = this;
    const known = systems.evaluationOf(wanted);
    if (known && (systems.builtOf(wanted) || existsSync(known.derivation))) {
      if (settings.allowRefs.length > 0) await this.resolve(wanted.commit, signal);
      return known;
    }
    const flakeRef = pinnedRef(settings.flake, await this.resolve(wanted.commit, signal));
    reporting.onLines([`evaluating ${wanted.attribute} on the builder...`]);
    this.evaluations++;
    const roomy = { ...reporting, env: withLargerHeap(env, HEAP_SHARE / settings.maxBuilds) };
    const evaluation = await withCacheRepair(() => evaluateSystem(flakeRef, wanted.attribute, { signal }, roomy), {
      env,
      signal,
      report: (message) => reporting.onLines([message]),
    });
    systems.remember(wanted, evaluation, 0);
    return evaluation;
  }

  private newReporting(onLines: Reporting["onLines"]): Reporting {
    return { env: this.env, workDir: mkdtempSync(join(this.workDir, "build-")), machine: "builder", onLines };
  }

  /** Checks that a branch or tag reaches the commit, because a forge also serves forks' commits under the same URL. */
  private resolve(commit: string, signal: AbortSignal): Promise<Pin> {
    const { flake, stateDir, allowRefs } = this.settings;
    const repository = new Repository({
      flake,
      mirrorDir: join(stateDir, "mirror.git"),
      env: this.env,
      timeoutMs: GIT_TIMEOUT_MS,
      signal,
      machine: "builder",
    });
    const resolved = this.mirrorFree.then(async () => {
      const pin = await repository.resolveKnown(commit);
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
