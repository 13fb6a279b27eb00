import { asFault, type Fault, type FollowState, MAX_UNREAD_MS, type Requester } from "@homelab-deploy/protocol";
import { startJob } from "../service/admit.ts";
import type { Service } from "../service/context.ts";
import { hasFailedHere } from "../service/earlier-jobs.ts";
import type { PauseDetector } from "../service/pause-detector.ts";
import type { Follow } from "../settings.ts";
import type { Job } from "../state/job-store.ts";
import { BranchStore } from "./branch-store.ts";
import { isDue, tipState, withAttempt, withStart, withTip } from "./decide.ts";

/** A follower's job has no requester, so the history shows "follow". */
const REQUESTER: Requester = { signature: "none", key: null, name: "follow" };
/** The interval varies by this share in both directions, so that hosts that start together do not poll together. */
const JITTER = 0.1;
/** For a look that a job has put off, or that has failed: after a boot or a sleep the network takes a moment. */
const SOON_MS = 5000;

/** Deploys a branch's tip without being asked. */
export class Follower {
  private readonly store: BranchStore;
  private timer: NodeJS.Timeout | undefined;
  private looking = false;
  private stopped = false;
  private failedLooks = 0;
  private looksSinceTry = 0;
  private lookedAt: number | null = null;
  /** What kept the last look from the tip, or the tip's job from starting. */
  private obstacle: Fault | undefined;

  constructor(
    private readonly follow: Follow,
    private readonly service: Service,
  ) {
    this.store = new BranchStore(follow.branch, service.settings.job.stateDir, service.jobs);
  }

  start(pauses: PauseDetector): void {
    pauses.observe((_, ms) => ms > MAX_UNREAD_MS && this.lookAfresh());
    this.lookAfresh();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  /**
   * `commits` are those of the running system and of the boot default, and `job` is what ran before they were read.
   * A job that ends in between would otherwise pass for someone's switch to another commit.
   */
  describe(commits: (string | undefined)[], job: Job | undefined): FollowState {
    const branch = this.store.read();
    const facts = { branch: branch.name, tip: branch.tip, checked: this.lookedAt };
    const state = tipState(branch);
    const obstacle = this.obstacle?.code ?? null;
    if (job?.record.follows) return { ...facts, state: "deploying", error: null };
    if (this.failedLooks > 0) return { ...facts, state: "unknown", error: obstacle };
    if (state === "handled")
      return { ...facts, state: commits.every((commit) => commit === branch.tip) ? "current" : "paused", error: null };
    return { ...facts, state, error: (state === "failed" ? null : obstacle) ?? branch.error };
  }

  private lookAfresh(): void {
    this.failedLooks = 0;
    void this.poll();
  }

  private async poll(): Promise<void> {
    if (this.looking || this.stopped) return;
    clearTimeout(this.timer);
    if (this.service.jobs.running()) return this.pollIn(SOON_MS);
    this.looking = true;
    this.note(await this.look().then(() => undefined, asFault));
    this.looking = false;
    this.pollIn(this.failedLooks > 0 ? SOON_MS * 2 ** (this.failedLooks - 1) : Infinity);
  }

  private pollIn(atMostMs: number): void {
    const waitMs = Math.min(this.follow.intervalMs, atMostMs) * (1 + JITTER * (2 * Math.random() - 1));
    // A timer with a longer wait fires at once.
    this.timer = setTimeout(() => this.poll(), Math.min(waitMs, 2 ** 31 - 1)).unref();
  }

  private async look(): Promise<void> {
    const { remote, settings, jobs } = this.service;
    const { branch: name } = this.follow;
    const { commit, revision } = await remote.tipOf(name).catch((error: unknown) => {
      this.failedLooks++;
      throw error;
    });
    [this.failedLooks, this.lookedAt] = [0, Date.now()];
    // A job that has started meanwhile may be about this very commit, and how it ends decides.
    if (this.stopped || jobs.running()) return;
    this.looksSinceTry++;
    const branch = this.store.write(withTip(this.store.read(), commit));
    if (!isDue(branch, this.looksSinceTry)) return;
    // A canary can fail its second check long after its job was counted as a success.
    if (hasFailedHere(commit, this.service)) {
      this.store.write(withAttempt(branch, { commit, verdict: "failed", error: "already_failed", by: "follow" }));
      return;
    }

    // Only an older listener, which a rollback may bring back to report the job, publishes to this subject.
    const reply_to = `${settings.responsePrefixes[0]}.follow.${crypto.randomUUID()}`;
    const request = { action: "activate", mode: "switch", revision, commit, skip_unchanged: true, reply_to } as const;
    // The first tip must not downgrade a host that is ahead of the branch, perhaps on the very commit that set
    // --follow.
    const forward_only = commit === branch.firstTip;
    startJob(
      { subject: "follow", request: { ...request, forward_only }, requester: REQUESTER, follows: name },
      this.service,
    );
    this.looksSinceTry = 0;
    this.store.write(withStart(branch, commit));
  }

  /** A host that is offline or locked for a week says so once. */
  private note(obstacle: Fault | undefined): void {
    if (obstacle && obstacle.code !== this.obstacle?.code) {
      const { code: error, message } = obstacle;
      this.service.settings.log.warn("follow_waits", { branch: this.follow.branch, error, message });
    }
    this.obstacle = obstacle;
  }
}
