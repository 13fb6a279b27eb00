import { asFault, Fault, UsageProblem } from "@homelab-deploy/protocol";
import { ownProcessId, System } from "@homelab-deploy/rebuild";
import { JobDir } from "../state/job-dir.ts";
import { deploy } from "./deploy.ts";
import { Host } from "./host.ts";
import { Reporter } from "./reporter.ts";

/** The life of a job's process. */
export async function runJob(path: string): Promise<number> {
  const stop = new AbortController();
  process.on("SIGTERM", () =>
    stop.abort(new Fault("interrupted", "The job was told to stop.", "Nothing has changed. Deploy again.")),
  );

  const dir = new JobDir(path);
  const record = dir.record.read();
  const launch = dir.launch.read();
  if (!record || !launch) throw new UsageProblem(`No job waits in ${path}.`, "The listener starts jobs by itself.");
  dir.owner.write({ process: ownProcessId() });
  if (!dir.launch.remove()) return 1;

  const job = { record, dir };
  const reporter = new Reporter(job, new System(launch.settings.systemRoot));
  const outcome = await deploy(record.request, new Host(job, launch, reporter, stop.signal), reporter).catch(asFault);
  // The result frees the host, so it comes last.
  reporter.finish(outcome);
  return 0;
}
