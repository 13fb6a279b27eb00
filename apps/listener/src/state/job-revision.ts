import { revisionOf, shortRef } from "@homelab-deploy/protocol";
import type { Job } from "./job-store.ts";

/** A job says that it has started before it prints anything, so its whole log need not be read. */
const FIRST_EVENTS_BYTES = 4096;

/** The request's revision, or the default branch once the job has taken that in its place. */
export function revisionTaken({ record: { request }, dir }: Job): string | undefined {
  if (!("or_default" in request && request.or_default)) return revisionOf(request);
  const started = dir.events.readFrom(0, FIRST_EVENTS_BYTES).events.find((event) => event.type === "started");
  return started?.ref ? shortRef(started.ref) : revisionOf(request);
}
