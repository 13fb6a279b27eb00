// How a job ended. The journal has the original; the job's directory has a copy, which any release can relay.
import type { Reply } from "@homelab-deploy/protocol";
import type { JobResult } from "./formats.ts";
import type { Job } from "./job-store.ts";
import type { Journal } from "./journal/journal.ts";
import { bestEffort } from "./stored-file.ts";

/** result.json marks the host as free, so it is written last. Probes have no journal. */
export function writeEnd({ record, dir }: Job, reply: Reply, journal: Journal | undefined): void {
  const result: JobResult = { reply, ended: Date.now() };
  dir.releaseReserve();
  bestEffort(() => {
    journal?.end(record, reply, result.ended);
    result.inJournal = journal !== undefined;
  });
  dir.writeResult(result);
}

/** How a job ended, if it has. */
export function readEnd({ record, dir }: Job, journal: Journal | undefined): JobResult | undefined {
  const copy = dir.lateResult.read() ?? dir.result.read();
  // An old listener or a full disk has kept this from the journal.
  if (copy && !copy.inJournal && !copy.overdue) return copy;
  const end = journal?.endOf(record);
  return end ? { reply: { ...end.reply, plan: copy?.reply.plan }, ended: end.at } : copy;
}
