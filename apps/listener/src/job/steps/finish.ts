import type { Finish } from "../../state/journal/entries.ts";
import type { JobContext } from "../context.ts";

/** If this cannot be written, the change later counts as failed, which errs on the safe side. */
export function finishChange(
  verdict: Finish["verdict"],
  { job, journal }: JobContext,
  more: Partial<Pick<Finish, "interrupted" | "blameless" | "runningUnits">> = {},
): void {
  const entry = {
    type: "finish",
    job: job.record.id,
    verdict,
    interrupted: false,
    ...more,
    now: journal.observe(),
  } as const;
  job.dir.tryWithRoom(() => journal.append(entry));
}
