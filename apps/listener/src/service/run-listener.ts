import { once } from "node:events";
import { EXIT, stopSignal } from "@homelab-deploy/command-line";
import { launchJob } from "../job/launch.ts";
import type { Settings } from "../settings.ts";
import { startService } from "./start.ts";

/** How long a result that is on its way may delay a stop. */
const STOP_GRACE_MS = 500;

/** Listens until told to stop. Jobs go on without it. */
export async function runListener(settings: Settings): Promise<number> {
  const stopped = once(stopSignal(), "abort");
  const { bus, service } = await startService(settings, launchJob);
  await stopped;
  const { jobs, probes, follower } = service;
  follower?.stop();
  settings.log.info("stopping", { running_job: jobs.running()?.record.id });
  await Promise.race([Promise.all([jobs.stop(), probes.stop()]).then(() => bus.flush()), Bun.sleep(STOP_GRACE_MS)]);
  bus.close();
  return EXIT.ok;
}
