import { Fault, MAX_LINES_PER_MESSAGE, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import type { JobEvent } from "../state/formats.ts";

/** More than the largest event, and less than a NATS message. */
const PAGE_BYTES = 768 * 1024;

/** One page of a job's log. The listener keeps no place for a reader, so following survives its restart. */
export function log({ job: id, offset, tail }: RequestOf<"log">, { jobs }: Service): Partial<Reply> {
  const job = id ? jobs.store.require(id) : jobs.store.findLast(() => true);
  if (!job) throw new Fault("unknown_job", "This host has run no job yet.");
  // Taken before the lines, so that a job that counts as ended has written them all.
  const watch = jobs.watchOf(job);
  const summary = watch.summary();
  const { events } = job.dir;
  const size = events.size;
  const from = tail ? Math.max(0, size - PAGE_BYTES) : (offset ?? 0);
  const page = events.readFrom(from, PAGE_BYTES);
  const lines = page.events.flatMap(linesOf);
  return {
    jobs: [summary],
    lines: tail ? lines.slice(-Math.min(tail, MAX_LINES_PER_MESSAGE)) : lines,
    patience_ms: summary.status === "running" ? watch.progress().patienceMs : undefined,
    offset: page.next,
    more: size > from + PAGE_BYTES && page.next > from,
  };
}

function linesOf(event: JobEvent): string[] {
  if (event.type === "phase") return [`[${event.phase}]`];
  return event.type === "output" ? event.lines : [];
}
