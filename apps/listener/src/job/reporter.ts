import { cleanLine, MAX_JOB_LOG_BYTES, MAX_LINES_PER_MESSAGE, type Phase, type Reply } from "@homelab-deploy/protocol";
import type { Pin, System } from "@homelab-deploy/rebuild";
import type { JobEvent } from "../state/formats.ts";
import { writeEnd } from "../state/job-end.ts";
import type { Job } from "../state/job-store.ts";
import type { Journal } from "../state/journal/journal.ts";
import { advance, finalReply, NO_PROGRESS, type Outcome, type Progress } from "./outcome.ts";

/** Past its budget, a log keeps one line this often, so that a live view still moves. */
const SAMPLE_MS = 1000;
const SAMPLE_BYTES = MAX_JOB_LOG_BYTES / 4;

const RELAY_WAIT_MS = 1000;

/** Writes a job's events and its result, which a listener relays. */
export class Reporter {
  /** With what earlier processes of this job have done. */
  progress: Progress;
  private outputBytes = 0;
  private sampledAt = 0;
  private withheld: string[] = [];

  constructor(
    private readonly job: Job,
    private readonly system: System,
  ) {
    this.progress = job.dir.events.readFrom(0).events.reduce(advance, NO_PROGRESS);
  }

  phase(phase: Phase): void {
    this.emit({ type: "phase", phase, at: Date.now() });
  }

  started(pin?: Pin): void {
    this.emit({ type: "started", commit: pin?.commit ?? null, ref: pin?.ref ?? null });
  }

  /** Something that the result should mention without failing. */
  warn(message: string): void {
    if (this.progress.warnings.includes(cleanLine(message))) return;
    // An event, so that it outlasts a reboot.
    this.emit({ type: "warning", message: cleanLine(message) });
    this.output([cleanLine(`warning: ${message}`)]);
  }

  /** Gives the listener a moment to pass everything on, before a step that may cut the host off. */
  async relayed(): Promise<void> {
    const { events, relay } = this.job.dir;
    const [size, since] = [events.size, performance.now()];
    while ((relay.read()?.sent ?? 0) < size && performance.now() - since < RELAY_WAIT_MS) await Bun.sleep(2);
  }

  /** What the client would be told if the job ended now. */
  replyFor(outcome: Outcome): Reply {
    const reply = finalReply(this.job.record, this.progress, outcome, this.system);
    const { warnings } = this.progress;
    return warnings.length > 0 ? { ...reply, warnings } : reply;
  }

  output(lines: string[]): void {
    let at = 0;
    for (; at < lines.length && this.outputBytes < MAX_JOB_LOG_BYTES; at += MAX_LINES_PER_MESSAGE) {
      this.write(lines.slice(at, at + MAX_LINES_PER_MESSAGE));
    }
    if (at >= lines.length) return;
    this.withheld = this.withheld.concat(lines.slice(at)).slice(1 - MAX_LINES_PER_MESSAGE);
    if (performance.now() - this.sampledAt < SAMPLE_MS || this.outputBytes > MAX_JOB_LOG_BYTES + SAMPLE_BYTES) return;
    this.sampledAt = performance.now();
    this.write(lines.slice(-1));
  }

  emit(event: JobEvent): void {
    this.releaseWithheld();
    this.progress = advance(this.progress, event);
    this.job.dir.events.append(event);
  }

  finish(outcome: Outcome, journal: Journal | undefined): void {
    this.releaseWithheld();
    writeEnd(this.job, this.replyFor(outcome), journal);
  }

  /** Answers the client, while the job goes on. */
  reportOverdue(outcome: Outcome): void {
    if (this.job.dir.result.exists()) return;
    this.releaseWithheld();
    this.job.dir.writeResult({ reply: this.replyFor(outcome), ended: Date.now(), overdue: true });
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
