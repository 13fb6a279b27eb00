import { join } from "node:path";
import {
  type Checks,
  type Environment,
  type FlakeUrl,
  Profile,
  parseFlakeUrl,
  Rebuild,
  Repository,
  System,
} from "@homelab-deploy/rebuild";
import type { JobSettings, Launch, Reachability } from "../state/formats.ts";
import { HostFile } from "../state/host-file.ts";
import type { Job } from "../state/job-store.ts";
import { Journal } from "../state/journal/journal.ts";
import { treeOf } from "./launch.ts";
import { Reporter } from "./reporter.ts";

/** What the steps of a job work with. */
export class JobContext {
  readonly settings: JobSettings;
  readonly env: Environment;
  readonly checksAtLaunch: Checks;
  readonly pushedSecrets: Launch["secrets"];
  readonly system: System;
  readonly profile: Profile;
  readonly hostFile: HostFile;
  readonly journal: Journal;
  readonly reporter: Reporter;
  readonly flake: FlakeUrl;
  readonly repository: Repository;
  readonly rebuild: Rebuild;
  readonly harmlessTree: string;
  /** The garbage collector roots that this job has asked for, by the paths that they keep. */
  readonly rooted = new Map<string, Promise<void>>();
  /** The sockets that the last switch has moved, and that systemd would not restart. */
  deafSockets: string[] = [];
  /** What the host reached before a change that it makes by itself. */
  reached: Reachability | undefined;

  constructor(
    readonly job: Job,
    { settings, env, checks, secrets }: Launch,
    readonly signal: AbortSignal,
  ) {
    this.settings = settings;
    this.env = env;
    this.checksAtLaunch = checks;
    this.pushedSecrets = secrets;
    this.system = new System(settings.systemRoot);
    this.profile = new Profile(this.system, env);
    this.hostFile = new HostFile(settings);
    this.journal = new Journal(settings);
    this.reporter = new Reporter(job, this.system);
    this.flake = parseFlakeUrl(settings.flakeUrl);
    this.harmlessTree = treeOf(job.record, "harmless");
    const mirrorDir = join(settings.stateDir, "mirror.git");
    this.repository = new Repository({
      flake: this.flake,
      mirrorDir,
      env,
      timeoutMs: settings.timeoutMs,
      signal,
      tree: this.harmlessTree,
    });
    this.rebuild = new Rebuild({
      command: settings.rebuildCommand,
      args: settings.rebuildArgs,
      hostname: settings.flakeAttribute ?? settings.hostname,
      env,
      workDir: job.dir.path,
      systemd: this.system.hasSystemd,
      onLines: (lines) => this.reporter.output(lines),
      onExit: (action, exit) => this.reporter.emit({ type: "exit", action, ...exit }),
    });
  }

  /** A host stays in the specialisation that it runs, unless the listener names one. */
  wantedSpecialisation(): string | undefined {
    return this.settings.specialisation ?? this.journal.observe().specialisation?.name;
  }

  /** Whether a change that fails is undone. */
  get rollsBack(): boolean {
    const { request } = this.job.record;
    return this.settings.rollback && !("no_rollback" in request && request.no_rollback);
  }
}
