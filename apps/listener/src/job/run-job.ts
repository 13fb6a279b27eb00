import { Fault, type JobRequest, UsageProblem } from "@homelab-deploy/protocol";
import { ownProcessId } from "@homelab-deploy/rebuild";
import { buildOnly } from "../actions/build.ts";
import { deploy } from "../actions/deploy.ts";
import { health } from "../actions/health.ts";
import { plan } from "../actions/plan.ts";
import { rollback } from "../actions/rollback.ts";
import { JobDir } from "../state/job-dir.ts";
import { JobContext } from "./context.ts";
import { CANCEL_SIGNAL } from "./launch.ts";
import { failure, type Outcome } from "./outcome.ts";
import { pruneRoots } from "./steps/roots.ts";

/** The life of a job's process. */
export async function runJob(path: string): Promise<number> {
  // Only the steps before an activation heed this.
  const stop = new AbortController();
  process.on("SIGTERM", () =>
    stop.abort(new Fault("interrupted", "The job was told to stop.", "Nothing has changed. Deploy again.")),
  );
  process.on(CANCEL_SIGNAL, () => stop.abort(new Fault("cancelled", "The job was cancelled. Nothing has changed.")));

  const dir = new JobDir(path);
  const record = dir.record.read();
  const launch = dir.launch.read();
  if (!record || !launch) throw new UsageProblem(`No job waits in ${path}.`, "The listener starts jobs by itself.");
  dir.owner.write({ process: ownProcessId() });
  if (!dir.launch.remove()) return 1;

  const context = new JobContext({ record, dir }, launch, stop.signal);
  const outcome = await perform(record.request, context).catch(failure);
  if (record.request.action !== "health" && record.request.action !== "build") await pruneRoots(context);
  // The result frees the host, so it comes last.
  context.reporter.finish(outcome);
  return 0;
}

function perform(request: JobRequest, context: JobContext): Promise<Outcome> {
  switch (request.action) {
    case "plan":
      return plan(request.revision, context);
    case "rollback":
      return rollback(request, context);
    case "build":
      return buildOnly(request, context);
    case "health":
      return health(context);
    default:
      return deploy(request, context);
  }
}
