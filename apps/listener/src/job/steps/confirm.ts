import { Fault, formatDuration } from "@homelab-deploy/protocol";
import type { Checks } from "@homelab-deploy/rebuild";
import type { Confirmation } from "../../state/formats.ts";
import type { JobContext } from "../context.ts";
import { builderHash, flakeHash } from "../launch.ts";

const POLL_MS = 5;

/**
 * Throws unless the listener that now runs could take the next deploy, and returns that listener's checks.
 * The challenge is made only now, so that no earlier connection can answer it.
 */
export async function awaitConfirmation({ job: { dir }, settings, reached }: JobContext): Promise<Checks> {
  const nonce = crypto.randomUUID();
  dir.releaseReserve();
  dir.challenge.write({ nonce, flake: flakeHash(settings), builder: builderHash(settings), reached });
  let last: Pick<Confirmation, "problem" | "lockedOut"> = { problem: "No listener is running." };
  const deadline = performance.now() + settings.confirmTimeoutMs;
  for (; performance.now() < deadline && last.lockedOut !== "lasting"; await Bun.sleep(POLL_MS)) {
    const answer = dir.confirmation.read();
    if (answer?.nonce !== nonce) continue;
    if (answer.problem === null) return answer.checks;
    last = answer;
  }
  dir.challenge.remove();
  if (last.lockedOut)
    throw new Fault("locked_out", `The new listener could not take the next deploy:\n${last.problem}`);
  throw new Fault(
    "connection_lost",
    `The host could not open a new NATS connection within ${formatDuration(settings.confirmTimeoutMs)}:\n${last.problem}`,
  );
}
