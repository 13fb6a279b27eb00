import { join } from "node:path";
import { asFault, type Reply } from "@homelab-deploy/protocol";
import { findTool } from "@homelab-deploy/rebuild";
import { jobEnvironment, type Launcher, requiredTools } from "../job/launch.ts";
import type { Settings } from "../settings.ts";
import type { Launch } from "../state/formats.ts";
import { type Admission, type Job, JobStore } from "../state/job-store.ts";
import { Relay } from "./relay.ts";
import type { Responder } from "./responder.ts";
import { JobWatch } from "./watch.ts";

const COLLECT_AFTER_MS = 5000;
let collection: NodeJS.Timeout | undefined;

/** An idle process allocates nothing that would start a collection, so it would keep a job's garbage for days. */
function collectSoon(): void {
  clearTimeout(collection);
  collection = setTimeout(() => Bun.gc(true), COLLECT_AFTER_MS).unref();
}

/** A host's jobs: it starts them, and keeps a relay on each that has something left to report. */
export class Jobs {
  readonly store: JobStore;
  /** Called when a job has ended and is reported. */
  onClosed: () => void = () => {};
  private readonly relays = new Map<string, Relay>();

  constructor(
    private readonly settings: Settings,
    private readonly responder: Responder,
    private readonly launcher: Launcher,
    dirName: string,
  ) {
    this.store = new JobStore(join(settings.job.stateDir, dirName));
    for (const job of this.store.list().reverse()) {
      if (job.dir.relay.read()?.closed) continue;
      settings.log.info("resumed", { id: job.record.id });
      this.follow(job).wake();
    }
  }

  /** The lock is "a job is alive", so it cannot go stale. */
  running(): Job | undefined {
    return this.allRunning()[0];
  }

  allRunning(): Job[] {
    return [...this.relays.values()].filter(({ watch }) => watch.isBusy()).map(({ watch }) => watch.job);
  }

  start(admission: Admission): Job {
    const settings = this.settings.job;
    // A rollback has to work on a host that a bad deploy has left without git.
    for (const tool of "revision" in admission.request ? requiredTools(settings) : []) findTool(tool, process.env);
    const job = this.store.create({ id: admission.request.id ?? crypto.randomUUID(), ...admission }, this.launchFile());
    this.launch(this.follow(job).watch);
    return job;
  }

  /** Sees to it that a repeated request gets the job's result too. */
  repeatResult(job: Job, replyTo: string): void {
    const relay = this.relays.get(job.record.id);
    if (relay?.owesResult) relay.alsoTell(replyTo);
    else this.responder.send(replyTo, this.latestReply(job));
  }

  watchOf(job: Job): JobWatch {
    return this.relays.get(job.record.id)?.watch ?? new JobWatch(job, this.settings.job);
  }

  /** The job's result, or a heartbeat while it has none. */
  latestReply(job: Job): Reply {
    const watch = this.watchOf(job);
    return watch.result()?.reply ?? watch.heartbeat();
  }

  wake(): void {
    for (const relay of this.relays.values()) relay.wake();
  }

  async stop(): Promise<void> {
    await Promise.all([...this.relays.values()].map((relay) => relay.stop()));
  }

  private launchFile(): Launch {
    const { job: settings, checks } = this.settings;
    return { settings, env: jobEnvironment(settings), checks };
  }

  private launch(watch: JobWatch): void {
    this.launcher(watch.job, this.settings.job).catch((error: unknown) => {
      watch.abandon(asFault(error));
      this.wake();
    });
  }

  private relaunch(watch: JobWatch): void {
    watch.job.dir.owner.remove();
    watch.job.dir.launch.write(this.launchFile());
    this.launch(watch);
  }

  private follow(job: Job): Relay {
    const { id } = job.record;
    const watch = new JobWatch(job, this.settings.job, (each) => this.relaunch(each));
    const relay = new Relay(watch, this.responder, this.settings, () => {
      this.relays.delete(id);
      this.onClosed();
      collectSoon();
    });
    this.relays.set(id, relay);
    return relay;
  }
}
