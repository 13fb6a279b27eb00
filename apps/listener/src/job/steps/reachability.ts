import { Fault } from "@homelab-deploy/protocol";
import type { Reachability } from "../../state/formats.ts";
import type { JobContext } from "../context.ts";

const POLL_MS = 5;
/** A try of NATS or of git that gets no answer takes this much, beyond its share of the --confirm-timeout. */
const SILENCE_MS = 15_000;

/**
 * What the listener reaches just before a change that no request has brought. Only that is asked of the new system: NATS
 * may have been down all along. Where no listener tells, it is everything.
 */
export async function surveyReach({ job: { dir }, settings, signal }: JobContext): Promise<Reachability> {
  const nonce = crypto.randomUUID();
  dir.challenge.write({ nonce, survey: true });
  const deadline = performance.now() + settings.confirmTimeoutMs + SILENCE_MS;
  while (dir.confirmation.read()?.nonce !== nonce && performance.now() < deadline && !signal.aborted)
    await Bun.sleep(POLL_MS);
  dir.challenge.remove();
  signal.throwIfAborted();
  const answer = dir.confirmation.read();
  const reach = (answer?.nonce === nonce && answer.reach) || { nats: true, repository: true };
  if (reach.nats || reach.repository) return reach;
  throw new Fault(
    "repository_unreachable",
    "The host reaches neither its repository nor NATS, so it could not tell whether the new system does.",
    "Nothing has changed. It tries again once the repository answers.",
  );
}
