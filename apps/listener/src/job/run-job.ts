import { Fault, type JobRequest, UsageProblem } from "@homelab-deploy/protocol";
import { ownProcessId } from "@homelab-deploy/rebuild";
import { JobDir } from "../state/job-dir.ts";
import { buildOnly } from "./actions/build.ts";
import { deploy } from "./actions/deploy.ts";
import { health } from "./actions/health.ts";
import { plan } from "./actions/plan.ts";
import { rollback } from "./actions/rollback.ts";
import { Host } from "./host.ts";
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

  const host = new Host({ record, dir }, launch, stop.signal);
  const outcome = await perform(record.request, host).catch(failure);
  if (record.request.action !== "health" && record.request.action !== "build") await pruneRoots(host);
  // The result frees the host, so it comes last.
  host.reporter.finish(outcome);
  return 0;
}

function perform(request: JobRequest, host: Host): Promise<Outcome> {
  switch (request.action) {
    case "plan":
      return plan(request.revision, host);
    case "rollback":
      return rollback(request, host);
    case "build":
      return buildOnly(request, host);
    case "health":
      return health(host);
    default:
      return deploy(request, host);
  }
}
