import { MAX_JOB_LOG_BYTES, MAX_LINES_PER_MESSAGE, type Phase } from "@homelab-deploy/protocol";
import type { Pin, Snapshot, System } from "@homelab-deploy/rebuild";
import type { JobEvent } from "../state/formats.ts";
import type { Job } from "../state/job-store.ts";
import { advance, finalReply, NO_PROGRESS, type Outcome, type Progress } from "./outcome.ts";

/** Past its budget, a log keeps one line this often, so that a live view still moves. */
const SAMPLE_MS = 1000;
const SAMPLE_BYTES = MAX_JOB_LOG_BYTES / 4;

/** A job's voice: it writes the events and the result that a listener relays. */
export class Reporter {
  private progress: Progress = NO_PROGRESS;
  private outputBytes = 0;
  private sampledAt = 0;
  private withheld: string[] = [];

  constructor(
    private readonly job: Job,
    private readonly system: System,
  ) {}

  phase(phase: Phase): void {
    this.emit({ type: "phase", phase });
  }

  started(pin: Pin): void {
    this.emit({ type: "started", ...pin });
  }

  recorded(before: Snapshot): void {
    this.emit({ type: "recorded", before });
  }

  output(lines: string[]): void {
    if (this.outputBytes < MAX_JOB_LOG_BYTES) {
      for (let at = 0; at < lines.length; at += MAX_LINES_PER_MESSAGE)
        this.write(lines.slice(at, at + MAX_LINES_PER_MESSAGE));
      return;
    }
    this.withheld = this.withheld.concat(lines).slice(1 - MAX_LINES_PER_MESSAGE);
    if (performance.now() - this.sampledAt < SAMPLE_MS || this.outputBytes > MAX_JOB_LOG_BYTES + SAMPLE_BYTES) return;
    this.sampledAt = performance.now();
    this.write(lines.slice(-1));
  }

  emit(event: JobEvent): void {
    this.releaseWithheld();
    this.progress = advance(this.progress, event);
    this.job.dir.events.append(event);
  }

  finish(outcome: Outcome, overdue: boolean = false): void {
    this.releaseWithheld();
    const reply = finalReply(this.job.record, this.progress, outcome, this.system);
    this.job.dir.writeResult({ reply, ended: Date.now(), overdue });
  }

  private releaseWithheld(): void {
    if (this.withheld.length > 0)
      this.write(["[the log is full: only samples precede these last lines]", ...this.withheld]);
    this.withheld = [];
  }

  private write(lines: string[]): void {
    this.outputBytes += Buffer.byteLength(JSON.stringify(lines)) + 32;
    this.job.dir.events.append({ type: "output", lines });
  }
}
