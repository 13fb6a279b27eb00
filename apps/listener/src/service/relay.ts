import { type FSWatcher, watch as watchFiles } from "node:fs";
import { describeRequest, HEARTBEAT_MS, messageOf, type Reply, shortCommit } from "@homelab-deploy/protocol";
import type { Settings } from "../settings.ts";
import type { JobResult, RelayState } from "../state/formats.ts";
import { bestEffort } from "../state/stored-file.ts";
import { Confirmer } from "./confirmer.ts";
import { forcedCancelReply } from "./forced-cancel.ts";
import { logEvent, logResult } from "./job-log.ts";
import type { JobWatch } from "./job-watch.ts";
import { withNewName } from "./rename-notice.ts";
import type { Responder } from "./responder.ts";

/** File notifications say nothing when a job dies. */
const POLL_MS = 250;
/** A base client cannot ask for a result again, so after an outage it gets time to reconnect first. */
const BASE_CLIENT_GRACE_MS = 3000;
const MAX_OTHER_REPLY_SUBJECTS = 8;
const WATCHED_FILES = /^(events|result|late-result|challenge)\./;
const NOTHING_RELAYED: RelayState = {
  logged: 0,
  sent: 0,
  startSent: false,
  resultLogged: false,
  resultSent: false,
  closed: false,
};

/** Carries one job's events to the log and to its client, and notes on disk how far it got. */
export class Relay {
  private state: RelayState;
  private queue: Promise<void> = Promise.resolve();
  private queued = false;
  private stopped = false;
  private sentAt = performance.now();
  private readonly timer: NodeJS.Timeout;
  private readonly confirmer: Confirmer;
  /** Other reply subjects on which the same request has arrived. */
  private readonly otherReplySubjects = new Set<string>();
  private files: FSWatcher | undefined;

  constructor(
    readonly watch: JobWatch,
    private readonly responder: Responder,
    private readonly settings: Settings,
    private readonly onClosed: () => void,
  ) {
    const { dir } = watch.job;
    this.state = dir.relay.read() ?? NOTHING_RELAYED;
    this.confirmer = new Confirmer(watch.job, settings);
    this.timer = setInterval(() => this.wake(), POLL_MS);
    // Without inotify, polling still gets there.
    bestEffort(() => {
      this.files = watchFiles(dir.path, (_, name) => WATCHED_FILES.test(name ?? "") && this.wake()).on(
        "error",
        () => {},
      );
    });
  }

  get owesResult(): boolean {
    return !this.state.resultSent;
  }

  alsoTell(replyTo: string): void {
    if (replyTo !== this.watch.job.record.request.reply_to && this.otherReplySubjects.size < MAX_OTHER_REPLY_SUBJECTS)
      this.otherReplySubjects.add(replyTo);
  }

  wake(): void {
    // Outside the queue, which waits on the old connection for as long as that hangs.
    if (!this.stopped) this.confirmer.answer().catch((error: unknown) => this.logFailure(error));
    if (this.queued) return;
    this.queued = true;
    this.queue = this.queue
      .then(() => {
        this.queued = false;
        return this.stopped ? undefined : this.pass();
      })
      .catch((error: unknown) => this.logFailure(error));
  }

  stop(): Promise<void> {
    this.stopped = true;
    clearInterval(this.timer);
    this.files?.close();
    return this.queue;
  }

  private async pass(): Promise<void> {
    // The result is read first, so that every event that was written before it is also sent before it.
    const result = this.watch.result();
    this.logNewEvents(result);
    if (this.watch.job.record.follows) this.skipNewEvents(result);
    else if (this.owesResult && this.clientMayHear()) await this.sendNewEvents(result);
    if (!this.owesResult && !this.watch.isBusy() && (await this.answerForcedCancels())) this.close();
  }

  /** Says whether nobody is left waiting. */
  private async answerForcedCancels(): Promise<boolean> {
    const waiting = this.watch.job.dir.forcedCancel.read();
    if (!waiting) return true;
    for (const replyTo of waiting.replyTo)
      this.responder.answering(waiting.digests?.[replyTo]).send(replyTo, forcedCancelReply(this.watch));
    return this.responder.confirm();
  }

  private logNewEvents(result: JobResult | undefined): void {
    const { record, dir } = this.watch.job;
    const { events, next } = dir.events.readFrom(this.state.logged);
    for (const event of events) logEvent(this.settings.log, record, event);
    const ends = result !== undefined && !this.state.resultLogged;
    if (ends) logResult(this.settings.log, "finished", record, result.reply);
    if (events.length > 0 || ends) this.note({ logged: next, resultLogged: result !== undefined });
  }

  /** A job that nobody has asked for has no client, and must not wait for NATS. */
  private skipNewEvents(result: JobResult | undefined): void {
    const change = { sent: this.state.logged, resultSent: result !== undefined };
    if (change.sent !== this.state.sent || change.resultSent !== this.state.resultSent) this.note(change);
  }

  private async sendNewEvents(result: JobResult | undefined): Promise<void> {
    const { record, dir } = this.watch.job;
    const { request } = record;
    const { events, next } = dir.events.readFrom(this.state.sent);
    const heartbeat = this.watch.heartbeat();
    // A full disk may have cost the event, but the protocol still wants `started` before the result.
    const startSent = result ? result.reply.status !== "rejected" : this.watch.progress().started;

    const replies: Reply[] = [];
    if (startSent && !this.state.startSent) replies.push(this.startedReply(result?.reply.commit ?? heartbeat.commit));
    for (const event of request.logs ? events : []) {
      if (event.type === "output") replies.push({ ...heartbeat, lines: event.lines });
    }
    const due = events.length > 0 || performance.now() - this.sentAt >= HEARTBEAT_MS;
    const final = result && withNewName(result.reply, record, this.settings);
    if (final) replies.push(final);
    else if (request.progress && due) replies.push(heartbeat);
    if (replies.length === 0) {
      if (next !== this.state.sent) this.note({ sent: next });
      return;
    }

    for (const reply of replies) this.responder.send(request.reply_to, reply);
    const told = new Set(this.otherReplySubjects);
    if (final) for (const replyTo of told) this.responder.send(replyTo, final);
    this.sentAt = performance.now();
    if (!(await this.responder.confirm())) return;
    this.note({ sent: next, startSent, resultSent: result !== undefined });
    // A repeat may have come in during that wait.
    if (final) for (const replyTo of this.otherReplySubjects.difference(told)) this.responder.send(replyTo, final);
  }

  private startedReply(commit: string | null | undefined): Reply {
    const { id, request } = this.watch.job.record;
    const message = `Starting ${describeRequest(request)}${commit ? ` (${shortCommit(commit)})` : ""}`;
    return { status: "started", error: null, message, id, commit };
  }

  private clientMayHear(): boolean {
    if (!this.responder.connected) return false;
    return (
      Boolean(this.watch.job.record.request.id) ||
      performance.now() - this.responder.reconnectedAt() > BASE_CLIENT_GRACE_MS
    );
  }

  private close(): void {
    const { record, dir } = this.watch.job;
    this.logNewEvents(this.watch.result());
    const late = dir.lateResult.read();
    if (late) logResult(this.settings.log, "finished_late", record, late.reply);
    bestEffort(() => dir.tidy());
    this.note({ closed: true });
    void this.stop();
    this.onClosed();
  }

  private logFailure(error: unknown): void {
    this.settings.log.error("relay_failed", { id: this.watch.job.record.id, message: messageOf(error) });
  }

  private note(change: Partial<RelayState>): void {
    this.state = { ...this.state, ...change };
    bestEffort(() => this.watch.job.dir.relay.write(this.state));
  }
}
