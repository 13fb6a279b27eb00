import { actionOf, Fault, type JobSummary, jobRules, type Reply } from "@homelab-deploy/protocol";
import { endSession, endTree, isAlive, System } from "@homelab-deploy/rebuild";
import { CANCEL_SIGNAL, treeOf } from "../job/launch.ts";
import {
  advance,
  describeSystems,
  failure,
  finalReply,
  interruption,
  mayHavePushed,
  NO_PROGRESS,
  noReboot,
  type Progress,
} from "../job/outcome.ts";
import type { JobResult, JobSettings } from "../state/formats.ts";
import { readEnd, writeEnd } from "../state/job-end.ts";
import { revisionTaken } from "../state/job-revision.ts";
import type { Job } from "../state/job-store.ts";
import { Journal } from "../state/journal/journal.ts";
import { bestEffort } from "../state/stored-file.ts";

/** How long a job's process may take to claim its directory. */
const LAUNCH_GRACE_MS = 20_000;
/** A launch fails for as long as systemd is still stopping the job's last unit, which may take 90 s. */
const RELAUNCH_EVERY_MS = 5000;
const MAX_RELAUNCHES = 24;
const MAX_FORCED_CANCELS = 8;

/** A job as seen from outside. If it dies, this starts a process to carry on, or else gives it a result. */
export class JobWatch {
  private known: Progress = NO_PROGRESS;
  private offset = 0;
  /** What the client is told. After a timeout, the job goes on. */
  private told: JobResult | undefined;
  private ended = false;
  private readonly launchDeadline: number;
  private relaunches = 0;
  private relaunched: { at: number; after: number | undefined } | undefined;

  constructor(
    readonly job: Job,
    private readonly settings: JobSettings,
    private readonly relaunch?: (job: Job) => void,
  ) {
    const age = Math.max(0, Date.now() - job.record.created);
    this.launchDeadline = performance.now() + LAUNCH_GRACE_MS - age;
  }

  progress(): Progress {
    const { events, next } = this.job.dir.events.readFrom(this.offset);
    this.offset = next;
    this.known = events.reduce(advance, this.known);
    return this.known;
  }

  heartbeat(): Reply {
    const { phase, latestLine, commit, patienceMs } = this.progress();
    return {
      status: "progress",
      error: null,
      message: latestLine,
      id: this.job.record.id,
      phase,
      commit,
      patience_ms: patienceMs,
    };
  }

  result(): JobResult | undefined {
    this.update();
    return this.told;
  }

  isBusy(): boolean {
    this.update();
    return !this.ended;
  }

  /** How the job really ended. This replaces a timeout that the client was told. */
  end(journal: Journal | undefined = this.openJournal()): JobResult | undefined {
    return this.isBusy() ? undefined : (readEnd(this.job, journal) ?? this.told);
  }

  /** The job as a history lists it. */
  summary(journal?: Journal): JobSummary {
    const { id, request, requester, created } = this.job.record;
    const revision = revisionTaken(this.job) ?? null;
    const asked = { id, action: actionOf(request), revision, requester, created };
    const reply = this.end(journal)?.reply;
    if (!reply) {
      const { phase, commit, latestLine: message } = this.progress();
      const duration_ms = Math.max(0, Date.now() - created);
      return { ...asked, status: "running", error: null, message, phase, commit, duration_ms };
    }
    const { status, error, message, phase = null, commit = null, duration_ms = 0 } = reply;
    const { generation, system, changed, rolled_back } = reply;
    return { ...asked, status, error, message, phase, commit, generation, system, changed, rolled_back, duration_ms };
  }

  /** Whether the job has asked for a reboot that has not come yet. */
  awaitsBoot(): boolean {
    return this.progress().reboot?.bootId === new System(this.settings.systemRoot).bootId();
  }

  /** Asks the job to stop. It does so only before its activation. */
  cancel(): void {
    this.abandon(new Fault("cancelled", "The job was cancelled. Nothing has changed."));
    this.signal(CANCEL_SIGNAL);
  }

  /** Kills the job wherever it hangs. The process that carries on ends its switch and rolls back. */
  forceCancel(replyTo: string, digest: string | undefined): void {
    const { dir } = this.job;
    const earlier = dir.forcedCancel.read();
    const waiting = [...(earlier?.replyTo ?? []), replyTo].slice(-MAX_FORCED_CANCELS);
    const digests = Object.fromEntries(
      waiting.map((each) => [each, each === replyTo ? digest : earlier?.digests?.[each]]),
    );
    dir.withRoom(() => dir.forcedCancel.write({ replyTo: waiting, digests }));
    this.signal("SIGKILL");
  }

  /** Gives up on a job that could not be started, unless it has started after all. */
  abandon(fault: Fault): void {
    if (!this.job.dir.owner.exists() && this.job.dir.launch.remove()) this.conclude(fault);
  }

  private update(): void {
    if (this.ended) return;
    const { dir } = this.job;
    // Asked first: a job that is dead by now has written all that it ever will.
    const alive = this.isAlive();
    this.told ??= dir.result.read();
    this.ended = this.told !== undefined && (!this.told.overdue || dir.lateResult.exists());
    if (!this.ended && !alive) this.onDeath();
  }

  private onDeath(): void {
    const { record } = this.job;
    const [progress, journal] = [this.progress(), this.openJournal()];
    // It may have died after it wrote its end to the journal, and before it wrote result.json.
    const end = journal?.endOf(record);
    if (end) this.finish(end.reply);
    // The shutdown ends the job, and the next boot starts it again.
    else if (!progress.reboot || !this.awaitsBoot()) this.carryOn(progress, journal?.recorded.open?.job === record.id);
    else if (Date.now() > progress.reboot.deadline) this.conclude(noReboot(progress.reboot));
  }

  private carryOn(progress: Progress, inChange: boolean): void {
    const { record, dir } = this.job;
    // An orphaned nixos-rebuild could switch to its old commit after the next deploy.
    if (progress.leader) endSession(treeOf(record, "activation"), progress.leader);
    const unfinished = progress.reboot !== undefined || inChange;
    if (unfinished && this.relaunch && this.relaunches++ < MAX_RELAUNCHES) {
      this.relaunched = { at: performance.now(), after: dir.owner.read()?.process.pid };
      this.relaunch(this.job);
      return;
    }
    void endTree(treeOf(record, "harmless"));
    this.conclude(interruption(progress.phase, dir.forcedCancel.exists(), this.remedyAfterDeath(unfinished)));
  }

  private remedyAfterDeath(unfinished: boolean): string {
    if (unfinished) return "Nothing could be started to roll it back. Check the host, then run hd-deploy rollback.";
    if (mayHavePushed(this.job.record, this.progress())) return "Some values may be in place. Push again to finish.";
    const { before, rebooted } = this.progress();
    const again = jobRules(this.job.record.request).job === "secrets" ? "Push again." : "Deploy again.";
    if (!before && !rebooted) return `Nothing had changed yet. ${again}`;
    const system = new System(this.settings.systemRoot);
    return `Its change had been judged by then, and the host is on ${describeSystems(system.snapshot(), system)}.`;
  }

  private isAlive(): boolean {
    const { launch, owner } = this.job.dir;
    if (launch.exists() && !owner.exists() && !this.relaunched) {
      if (performance.now() < this.launchDeadline) return true;
      if (launch.remove()) return false;
    }
    const process = owner.read()?.process;
    if (process && isAlive(process)) return true;
    const { relaunched } = this;
    return (
      relaunched !== undefined &&
      process?.pid === relaunched.after &&
      performance.now() - relaunched.at < RELAUNCH_EVERY_MS
    );
  }

  private signal(name: NodeJS.Signals): void {
    const owner = this.job.dir.owner.read()?.process;
    if (!this.ended && owner && isAlive(owner)) process.kill(owner.pid, name);
  }

  private conclude(fault: Fault): void {
    this.finish(finalReply(this.job.record, this.progress(), failure(fault), new System(this.settings.systemRoot)));
  }

  private finish(reply: Reply): void {
    this.told ??= { reply, ended: Date.now() };
    this.ended = true;
    this.job.dir.launch.remove();
    // Only the job's own relay may write the journal: another job may be running by now.
    bestEffort(() => writeEnd(this.job, reply, this.relaunch && this.openJournal()));
  }

  private openJournal(): Journal | undefined {
    return jobRules(this.job.record.request).job === "probe" ? undefined : new Journal(this.settings);
  }
}
