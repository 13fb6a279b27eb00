import { Fault, type JobAction, jobRules, type RequestOf, UsageProblem } from "@homelab-deploy/protocol";
import { isAlive, ownProcessId } from "@homelab-deploy/rebuild";
import { buildOnly } from "../actions/build.ts";
import { deploy } from "../actions/deploy.ts";
import { health } from "../actions/health.ts";
import { plan } from "../actions/plan.ts";
import { rollback } from "../actions/rollback.ts";
import { secretsPush } from "../actions/secrets-push.ts";
import { JobDir } from "../state/job-dir.ts";
import { bestEffort } from "../state/stored-file.ts";
import { JobContext } from "./context.ts";
import { CANCEL_SIGNAL } from "./launch.ts";
import { failure, type Outcome } from "./outcome.ts";
import { hasUnfinishedWork, resume } from "./resume.ts";
import { warnOfDueRestarts } from "./steps/check-secrets.ts";
import { pruneRoots } from "./steps/roots.ts";

const HANDLERS: { [A in JobAction]: (request: RequestOf<A>, context: JobContext) => Promise<Outcome> } = {
  switch: deploy,
  boot: deploy,
  test: deploy,
  "dry-activate": deploy,
  activate: deploy,
  plan,
  build: buildOnly,
  rollback,
  revert: rollback,
  health,
  "secrets-push": secretsPush,
};

/** The life of a job's process. A job has another after one has died, or the host has rebooted. */
export async function runJob(path: string): Promise<number> {
  // A cancel stops only the steps that come before the host is changed.
  const stop = new AbortController();
  process.on(CANCEL_SIGNAL, () => stop.abort(new Fault("cancelled", "The job was cancelled. Nothing has changed.")));
  let context: JobContext | undefined;
  process.on("SIGTERM", () => {
    // The host may be going down, and then no switch can start. The next process carries on.
    if (context && hasUnfinishedWork(context)) process.exit(1);
    stop.abort(new Fault("interrupted", "The job was told to stop.", "Nothing has changed. Deploy again."));
  });

  const dir = new JobDir(path);
  const record = dir.record.read();
  if (!record) throw new UsageProblem(`No job waits in ${path}.`, "The listener starts jobs by itself.");
  const predecessor = dir.owner.read()?.process;
  // Only a live process keeps this one out. A result does not: an old listener writes one for a dead job without
  // rolling it back.
  if (predecessor && isAlive(predecessor)) return 0;
  dir.withRoom(() => dir.owner.write({ process: ownProcessId() }));
  const resumed = predecessor !== undefined || dir.claimed.exists() || dir.events.size > 0;
  const launch = dir.claimed.read() ?? (dir.launch.moveTo(dir.claimed) ? dir.claimed.read() : undefined);
  if (!launch) return 0;

  context = new JobContext({ record, dir }, launch, stop.signal);
  const journal = jobRules(record.request).job === "probe" ? undefined : context.journal;
  // The listener reports a job that has died with nothing to undo.
  if (resumed && !(journal && hasUnfinishedWork(context))) return 0;
  if (!resumed) bestEffort(() => journal?.catchUp());
  const outcome = await (resumed ? resume(context) : perform(record.request.action, record.request, context)).catch(
    failure,
  );
  warnOfDueRestarts(outcome, context);
  if (journal) await pruneRoots(context);
  context.reporter.finish(outcome, journal);
  dir.claimed.remove();
  return 0;
}

function perform<A extends JobAction>(action: A, request: RequestOf<A>, context: JobContext): Promise<Outcome> {
  return HANDLERS[action](request, context);
}
