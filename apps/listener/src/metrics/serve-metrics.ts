import type { HttpAddress } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { serveText } from "./endpoint.ts";
import { renderMetrics } from "./exposition.ts";
import { JobCounter } from "./totals.ts";

export function serveMetrics(address: HttpAddress, service: Service): void {
  const { log, job } = service.settings;
  const counter = new JobCounter(job.stateDir, service.jobs);
  // Without this, jobs that leave the history between two scrapes would go uncounted.
  service.jobs.onClosed = () => counter.update();
  serveText(address, log, () => renderMetrics(counter.update(), service));
}
