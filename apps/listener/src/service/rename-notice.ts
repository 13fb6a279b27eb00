import type { Reply } from "@homelab-deploy/protocol";
import type { Settings } from "../settings.ts";
import type { JobRecord } from "../state/formats.ts";

/** Adds to a job's result that the host is no longer called what the client knows it as. */
export function withNewName(reply: Reply, { hostname: former }: JobRecord, { address: { hostname } }: Settings): Reply {
  // A listener that a rollback is about to replace may still relay a failure.
  if (former === undefined || former === hostname || reply.rolled_back) return reply;
  const message = `${reply.message}\n${former} is now called ${hostname}. Rename it in the inventory, or run hd-deploy forget ${former}.`;
  return { ...reply, message, renamed_to: hostname };
}
