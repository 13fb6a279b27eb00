import { join } from "node:path";
import { ERROR_CODES, jobRules, PHASES } from "@homelab-deploy/protocol";
import type { Jobs } from "../service/jobs.ts";
import { Totals } from "../state/formats.ts";
import type { Job } from "../state/job-store.ts";
import { bestEffort, StoredFile } from "../state/stored-file.ts";

export const BUCKET_SECONDS = [1, 5, 15, 60, 300, 900, 3600];

/** Adds up the jobs in the history. The totals are kept on disk, so they outlast both the listener and the history. */
export class JobCounter {
  private readonly file: StoredFile<Totals>;
  private readonly totals: Totals;

  constructor(
    stateDir: string,
    private readonly jobs: Jobs,
  ) {
    this.file = new StoredFile(join(stateDir, "metrics.json"), Totals);
    this.totals = this.file.read() ?? {
      countedUpTo: 0,
      jobs: {},
      phases: {},
      rollbacks: { succeeded: 0, failed: 0 },
      lastSuccess: 0,
      lastFailed: false,
    };
  }

  update(): Totals {
    const all = this.jobs.store.list().reverse();
    // A history that was deleted numbers its jobs from the start again.
    this.totals.countedUpTo = Math.min(this.totals.countedUpTo, all.at(-1)?.record.sequence ?? 0);
    const running = this.jobs.running()?.record.id;
    const fresh = all.filter(({ record }) => record.sequence > this.totals.countedUpTo && record.id !== running);
    for (const job of fresh) this.add(job);
    if (fresh.length > 0) bestEffort(() => this.file.write(this.totals));
    return this.totals;
  }

  private add(job: Job): void {
    const { totals } = this;
    const { action, status, error, rolled_back, created, duration_ms } = this.jobs.watchOf(job).summary();
    const ended = created + duration_ms;
    const code = error && (ERROR_CODES.find((known) => known === error) ?? "other");
    const key = [action, status, code ?? ""].join(" ");
    totals.countedUpTo = job.record.sequence;
    totals.jobs[key] = (totals.jobs[key] ?? 0) + 1;
    // A rollout's build and its undo are parts of a deploy that has failed.
    const undoes = "undo" in job.record.request && Boolean(job.record.request.undo);
    const { countsAsDeploy } = jobRules(job.record.request);
    if (undoes || (countsAsDeploy === "on failure" && status === "failed" && error !== "cancelled"))
      totals.lastFailed = true;
    if ((rolled_back && error !== "rollout_stopped") || (undoes && status === "completed"))
      totals.rollbacks.succeeded++;
    if (error === "rollback_failed") totals.rollbacks.failed++;
    if (countsAsDeploy === "always" && status !== "rejected" && error !== "cancelled") {
      totals.lastFailed = status !== "completed";
      if (!totals.lastFailed) totals.lastSuccess = ended;
    }

    const starts = [
      { phase: "resolve", at: created },
      ...job.dir.events.readFrom(0).events.filter((event) => event.type === "phase"),
    ];
    for (const [index, { phase, at }] of starts.entries()) {
      if (PHASES.some((known) => known === phase))
        this.observe(phase, Math.max(0, (starts[index + 1]?.at ?? ended) - at) / 1000);
    }
  }

  private observe(phase: string, seconds: number): void {
    const { buckets = [], sum = 0, count = 0 } = this.totals.phases[phase] ?? {};
    this.totals.phases[phase] = {
      buckets: BUCKET_SECONDS.map((bound, index) => (buckets[index] ?? 0) + Number(seconds <= bound)),
      sum: sum + seconds,
      count: count + 1,
    };
  }
}
