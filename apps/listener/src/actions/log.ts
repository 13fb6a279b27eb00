import { Fault, MAX_LINES_PER_MESSAGE, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { secondCheckOf } from "../service/earlier-jobs.ts";
import { bytesOf, cutToBytes, leadingLines } from "../service/fit.ts";
import type { EventLog } from "../state/event-log.ts";
import type { JobEvent } from "../state/formats.ts";

/** More than the largest event. */
const READ_BYTES = 768 * 1024;
/** For the fields of a page other than its job and its lines. */
const FRAME_BYTES = 200;

type Page = Required<Pick<Reply, "lines" | "offset" | "more">>;

/** One page of a job's log. The listener keeps no place for a reader, so following survives its restart. */
export function log({ job: id, offset, tail }: RequestOf<"log">, service: Service): Partial<Reply> {
  const { jobs, responder } = service;
  const job = id ? jobs.store.requireRelated(id) : jobs.store.findLast(() => true);
  if (!job) throw new Fault("unknown_job", "This host has run no job yet.");
  // Taken before the lines, so that a job that counts as ended has written them all.
  const watch = jobs.watchOf(job);
  const whole = watch.summary();
  const summary = { ...whole, message: cutToBytes(whole.message, responder.room / 4) };
  const { events } = job.dir;
  const room = responder.room - bytesOf(summary) - FRAME_BYTES;
  return {
    jobs: [summary],
    soak: secondCheckOf(job, service),
    patience_ms: summary.status === "running" ? watch.progress().patienceMs : undefined,
    ...(tail ? lastLines(events, tail) : pageAt(events, offset ?? 0, room)),
  };
}

function lastLines(events: EventLog, count: number): Page {
  const page = events.readFrom(Math.max(0, events.size - READ_BYTES), READ_BYTES);
  const lines = page.events.flatMap(linesOf).slice(-Math.min(count, MAX_LINES_PER_MESSAGE));
  return { lines, offset: page.next, more: false };
}

/**
 * An event can hold more than a message does, so a page may end inside one. Its offset is then where that event starts,
 * plus the number of its lines that were sent. That still lies within the event, because each line takes several bytes.
 */
function pageAt(events: EventLog, offset: number, room: number): Page {
  const { size } = events;
  const from = events.startOfEventAt(offset, READ_BYTES);
  const { entries, next } = events.entriesFrom(from, READ_BYTES);
  const unsent = entries
    .flatMap(({ event, at }) => linesOf(event).map((line, index) => ({ line, offset: at + index })))
    .filter((each) => each.offset >= offset);
  const lines = leadingLines(
    unsent.map(({ line }) => line),
    room,
  );
  const following = unsent[lines.length];
  if (following) return { lines, offset: following.offset, more: true };
  return { lines, offset: Math.max(next, offset), more: size > from + READ_BYTES && next > offset };
}

function linesOf(event: JobEvent): string[] {
  if (event.type === "phase") return [`[${event.phase}]`];
  return event.type === "output" ? event.lines : [];
}
