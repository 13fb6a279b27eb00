import { join } from "node:path";
import { asFault, messageOf, type Reply, type SecretValues } from "@homelab-deploy/protocol";
import { findTool } from "@homelab-deploy/rebuild";
import { jobEnvironment, type Launcher, requiredTools } from "../job/launch.ts";
import type { Settings } from "../settings.ts";
import type { Launch } from "../state/formats.ts";
import { type Admission, type Job, JobStore } from "../state/job-store.ts";
import { bestEffort } from "../state/stored-file.ts";
import { JobWatch } from "./job-watch.ts";
import { Relay } from "./relay.ts";
import { withNewName } from "./rename-notice.ts";
import type { Responder } from "./responder.ts";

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
      if (job.dir.relay.read()?.closed) {
        // An old listener that has closed the job does not know claimed.json, which may hold credentials.
        job.dir.claimed.remove();
        continue;
      }
      settings.log.info("resumed", { id: job.record.id });
      this.follow(job).wake();
    }
  }

  /** The host is busy for as long as a job's process lives, so there is no lock file to go stale. */
  running(): Job | undefined {
    return this.allRunning()[0];
  }

  allRunning(): Job[] {
    return [...this.relays.values()].filter(({ watch }) => watch.isBusy()).map(({ watch }) => watch.job);
  }

  start(admission: Admission, secrets?: SecretValues): Job {
    const settings = this.settings.job;
    // A rollback has to work on a host that a bad deploy has left without git.
    for (const tool of "revision" in admission.request ? requiredTools(settings) : []) findTool(tool, process.env);
    const id = admission.request.id ?? crypto.randomUUID();
    const job = this.store.create({ id, ...admission }, { ...this.launchFile(), secrets });
    const { watch } = this.follow(job);
    this.launcher(job, settings).catch((error: unknown) => {
      watch.abandon(asFault(error));
      this.wake();
    });
    return job;
  }

  /** Sees to it that a repeated request gets the job's result too. */
  repeatResult(job: Job, replyTo: string): void {
    const relay = this.relays.get(job.record.id);
    if (relay?.owesResult) relay.alsoTell(replyTo);
    else this.responder.answering(job.record.digest).send(replyTo, this.latestReply(job));
  }

  /** Whether the job still runs, or has something left to report. */
  isOpen(job: Job): boolean {
    return this.relays.has(job.record.id);
  }

  watchOf(job: Job): JobWatch {
    return this.relays.get(job.record.id)?.watch ?? new JobWatch(job, this.settings.job);
  }

  /** The job's result, or a heartbeat while it has none. */
  latestReply(job: Job): Reply {
    const watch = this.watchOf(job);
    const result = watch.end() ?? watch.result();
    return result ? withNewName(result.reply, job.record, this.settings) : watch.heartbeat();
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

  /** A failure is expected where systemd is restarting the job itself. The watch tries again. */
  private relaunch(job: Job): void {
    const { log, job: settings } = this.settings;
    const { id } = job.record;
    log.info("relaunched", { id });
    // An old release's job keeps no settings of its own.
    if (!job.dir.claimed.read()) bestEffort(() => job.dir.launch.write(this.launchFile()));
    this.launcher(job, settings).catch((error: unknown) =>
      log.info("not_relaunched", { id, message: messageOf(error) }),
    );
  }

  private follow(job: Job): Relay {
    const { id } = job.record;
    const watch = new JobWatch(job, this.settings.job, (each) => this.relaunch(each));
    const responder = this.responder.named(job.record.hostname).answering(job.record.digest);
    const relay = new Relay(watch, responder, this.settings, () => {
      this.relays.delete(id);
      this.onClosed();
      collectSoon();
    });
    this.relays.set(id, relay);
    return relay;
  }
}
