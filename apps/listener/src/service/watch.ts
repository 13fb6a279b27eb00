import { actionOf, Fault, type JobSummary, type Reply, revisionOf } from "@homelab-deploy/protocol";
import { endSession, endTree, isAlive, System } from "@homelab-deploy/rebuild";
import { CANCEL_SIGNAL, treeOf } from "../job/launch.ts";
import { advance, failure, finalReply, NO_PROGRESS, noReboot, type Progress } from "../job/outcome.ts";
import type { JobResult, JobSettings, Reboot } from "../state/formats.ts";
import type { Job } from "../state/job-store.ts";
import { bestEffort } from "../state/stored-file.ts";

/** How long a job's process may take to claim its directory. */
const LAUNCH_GRACE_MS = 20_000;

/** A job as seen from outside. It gives a result to one that died without. */
export class JobWatch {
  private known: Progress = NO_PROGRESS;
  private offset = 0;
  private final: JobResult | undefined;
  private launchDeadline: number;
  private relaunched = false;

  constructor(
    readonly job: Job,
    private readonly settings: JobSettings,
    private readonly relaunch?: (watch: JobWatch) => void,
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
    if (this.final) return this.final;
    // Asked first: a job that is dead by now has written all that it ever will.
    const alive = this.isAlive();
    this.final = this.job.dir.result.read();
    if (!this.final && !alive) {
      const progress = this.progress();
      if (progress.reboot && !progress.rebooted && !this.relaunched) return this.bridgeReboot(progress.reboot);
      this.endOrphans();
      this.conclude(interruption(progress));
    }
    return this.final;
  }

  isBusy(): boolean {
    const result = this.result();
    return !result || (result.overdue === true && !this.job.dir.lateResult.exists() && this.isAlive());
  }

  /** The job as a history lists it. How an overdue activation ended outranks the timeout that was reported. */
  summary(): JobSummary {
    const { id, request, requester, created } = this.job.record;
    const asked = { id, action: actionOf(request), revision: revisionOf(request) ?? null, requester, created };
    const reply = this.isBusy() ? undefined : (this.job.dir.lateResult.read() ?? this.result())?.reply;
    if (!reply) {
      const { phase, commit, latestLine } = this.progress();
      return {
        ...asked,
        status: "running",
        error: null,
        message: latestLine,
        phase,
        commit,
        duration_ms: Math.max(0, Date.now() - created),
      };
    }
    const {
      status,
      error,
      message,
      phase = null,
      commit = null,
      generation,
      system,
      changed,
      rolled_back,
      duration_ms = 0,
    } = reply;
    return { ...asked, status, error, message, phase, commit, generation, system, changed, rolled_back, duration_ms };
  }

  /** For a job that has died. An orphaned nixos-rebuild could switch to its old commit after the next deploy. */
  endOrphans(): void {
    const { leader } = this.progress();
    void endTree(treeOf(this.job.record, "harmless"));
    if (leader) endSession(treeOf(this.job.record, "activation"), leader);
  }

  /** Asks the job to stop. It does so only before its activation. */
  cancel(): void {
    this.abandon(new Fault("cancelled", "The job was cancelled. Nothing has changed."));
    const owner = this.job.dir.owner.read()?.process;
    if (!this.final && owner && isAlive(owner)) process.kill(owner.pid, CANCEL_SIGNAL);
  }

  /** Gives up on a job that could not be started, unless it has started after all. */
  abandon(fault: Fault): void {
    if (this.job.dir.launch.remove()) this.conclude(fault);
  }

  /** A job dies in the reboot that it asked for, and is started again to finish. */
  private bridgeReboot({ bootId, deadline }: Reboot): JobResult | undefined {
    if (new System(this.settings.systemRoot).bootId() !== bootId) {
      this.relaunched = true;
      this.launchDeadline = performance.now() + LAUNCH_GRACE_MS;
      this.relaunch?.(this);
    } else if (Date.now() > deadline) this.conclude(noReboot());
    return this.final;
  }

  private isAlive(): boolean {
    const { launch, owner } = this.job.dir;
    if (launch.exists() && !owner.exists()) {
      if (performance.now() < this.launchDeadline) return true;
      if (launch.remove()) return false;
    }
    const process = owner.read()?.process;
    return process !== undefined && isAlive(process);
  }

  private conclude(fault: Fault): void {
    const { record, dir } = this.job;
    const result = {
      reply: finalReply(record, this.progress(), failure(fault), new System(this.settings.systemRoot)),
      ended: Date.now(),
    };
    this.final = result;
    dir.launch.remove();
    bestEffort(() => dir.writeResult(result));
  }
}

function interruption({ phase, before }: Progress): Fault {
  const remedy = before
    ? "The switch may be half done or still running, and is not verified. Check the host, then deploy again or run hd-deploy rollback."
    : "Nothing had changed yet. Deploy again.";
  return new Fault("interrupted", `The job died in its ${phase} phase: it was killed, or the host went down.`, remedy);
}
