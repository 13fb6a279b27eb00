import { rollBackRollout, rollbackOrder } from "@homelab-deploy/fleet";
import { UsageProblem } from "@homelab-deploy/protocol";
import { hasTarget, jobId, selectionOf, targetParameters, waitSeconds, wholeNumber } from "../parameters.ts";
import { ownRecord } from "../records.ts";
import { reportResult } from "../results.ts";
import { reachFor, runJob, waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

export function rollbackTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "rollback",
    title: "Roll back",
    description:
      "Returns NixOS hosts to what they ran before their last change. A failed deploy has rolled back already, and a second " +
      "call undoes the first. Give a deploy's job_id to take back only what it changed, or exactly one of hostname, role and all.",
    annotations: CHANGES,
    parameters: {
      ...targetParameters,
      generation: wholeNumber(1, 1_000_000, "This generation instead"),
      job_id: jobId,
      wait_seconds: waitSeconds,
    },
    async run(input, call) {
      const { generation, job_id: job } = input;
      if (generation && job) throw new UsageProblem("generation and job_id each say where to go back to.", "Give one.");
      const waitMs = waitOf(input, settings.waitMs);
      const stored = hasTarget(input) ? undefined : ownRecord(job, settings, call);
      if (!stored)
        return reportResult(await runJob(selectionOf(input), rollbackOrder({ generation, job }), waitMs, call));
      const report = await rollBackRollout(stored, reachFor(waitMs, call), {});
      const unfinished = report.running.length + report.skipped.length > 0;
      return reportResult(
        report,
        [],
        {},
        unfinished ? `Call rollback with job_id "${job}" again, to finish and check it.` : undefined,
      );
    },
  });
}
