import { cleanLine, formatDuration, type Reply, type Requester, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { holderOf } from "../state/locks.ts";

/** Ten years, which keeps the time a valid one. */
const MAX_LOCK_MS = 3650 * 86_400_000;

export function lock(
  { reason, holder, for_ms }: RequestOf<"lock">,
  { locks, jobs }: Service,
  requester: Requester,
): Partial<Reply> {
  const since = Date.now();
  const until = for_ms ? since + Math.min(for_ms, MAX_LOCK_MS) : null;
  locks.lockFile.write({ hold: { by: holderOf(requester, holder), reason: cleanLine(reason), since, until } });
  const warnings = jobs.running()
    ? ["a job that had already started still runs: hd-deploy cancel stops its build"]
    : undefined;
  return { message: `Locked${until ? ` for ${formatDuration(until - since)}` : ""}: ${cleanLine(reason)}`, warnings };
}
