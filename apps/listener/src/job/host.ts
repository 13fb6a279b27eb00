import { join } from "node:path";
import { type DeployAction, Fault, formatDuration, setsProfile } from "@homelab-deploy/protocol";
import {
  type FlakeUrl,
  isImpure,
  type Pin,
  parseFlakeUrl,
  pinnedRef,
  Rebuild,
  Repository,
  requireAllowedRef,
  requireSigner,
  System,
} from "@homelab-deploy/rebuild";
import type { JobRecord, JobSettings, Launch } from "../state/formats.ts";
import type { Job } from "../state/job-store.ts";
import { Memory } from "../state/memory.ts";
import { bestEffort } from "../state/stored-file.ts";
import { checkActivated } from "./activated.ts";
import type { Reporter } from "./reporter.ts";

/** Names the processes of a job that may be ended at any time, because they change nothing. */
export function harmlessTree({ id, created }: JobRecord): string {
  return `${id}-${created}`;
}

/** The steps that a job can take on its host, each with its deadline. */
export class Host {
  readonly system: System;
  readonly memory: Memory;
  private readonly settings: JobSettings;
  private readonly flake: FlakeUrl;
  private readonly repository: Repository;
  private readonly rebuild: Rebuild;
  private readonly tree: string;

  constructor(
    private readonly job: Job,
    { settings, env }: Launch,
    private readonly reporter: Reporter,
    private readonly signal: AbortSignal,
  ) {
    this.settings = settings;
    this.system = new System(settings.systemRoot);
    this.memory = new Memory(settings);
    this.flake = parseFlakeUrl(settings.flakeUrl);
    this.tree = harmlessTree(job.record);
    const mirrorDir = join(settings.stateDir, "mirror.git");
    this.repository = new Repository({
      flake: this.flake,
      mirrorDir,
      env,
      timeoutMs: settings.timeoutMs,
      signal,
      tree: this.tree,
    });
    this.rebuild = new Rebuild({
      command: settings.rebuildCommand,
      args: settings.rebuildArgs,
      hostname: settings.hostname,
      env,
      workDir: job.dir.path,
      onLines: (lines) => reporter.output(lines),
      onExit: (action, exit) => reporter.emit({ type: "exit", action, ...exit }),
    });
  }

  /** The commit that a revision means, if this host may run it. */
  async resolve(revision: string): Promise<Pin> {
    const { allowRefs, allowedSigners } = this.settings;
    const pin = await this.repository.resolve(revision);
    if (allowRefs.length > 0) await requireAllowedRef(this.repository, pin.commit, allowRefs);
    if (allowedSigners) await requireSigner(this.repository, pin.commit, allowedSigners, this.job.dir.path);
    return pin;
  }

  /** Whether `action` would leave the host exactly as it is. */
  alreadyHas(system: string | undefined, action: DeployAction): boolean {
    if (action === "dry-activate" || isImpure(this.settings.rebuildArgs) || !this.memory.isSettled(action))
      return false;
    const { running, profile } = this.system.snapshot();
    return running === system && (profile === system || !setsProfile(action));
  }

  async build(pin: Pin): Promise<string> {
    this.reporter.phase("build");
    const deadline = AbortSignal.timeout(this.settings.timeoutMs);
    try {
      const signal = AbortSignal.any([this.signal, deadline]);
      const system = await this.rebuild.build(pinnedRef(this.flake, pin), { signal, tree: this.tree });
      this.memory.rememberBuild(pin.commit, system);
      return system;
    } catch (error) {
      if (error !== deadline.reason) throw error;
      throw new Fault(
        "timeout",
        `The build was stopped after ${formatDuration(this.settings.timeoutMs)}. Nothing has changed.`,
        "Deploy again to carry on from what is built, or raise the listener's --timeout.",
      );
    }
  }

  /** Returns the last of nixos-rebuild's output, once the host really has the target. */
  async activate(action: DeployAction, pin: Pin, target: string): Promise<string[]> {
    this.signal.throwIfAborted();
    const before = this.system.snapshot();
    this.memory.markUnsettled(action, true);
    this.reporter.phase("activate");
    const overdue = setTimeout(() => this.reportOverdue(), this.settings.timeoutMs);
    const output = await this.rebuild.activate(action, pinnedRef(this.flake, pin)).finally(() => clearTimeout(overdue));
    checkActivated({ action, target, before, after: this.system.snapshot(), rebuildArgs: this.settings.rebuildArgs });
    bestEffort(() => this.memory.markUnsettled(action, false));
    return output;
  }

  private reportOverdue(): void {
    const fault = new Fault(
      "timeout",
      `The activation has taken over ${formatDuration(this.settings.timeoutMs)} and still runs.`,
      "It is left to finish, and the host stays busy until then.",
    );
    bestEffort(() => this.reporter.finish(fault, true));
  }
}
