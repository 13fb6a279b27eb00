import { type Delivery, type Signature, verifySignature } from "@homelab-deploy/bus";
import { Fault, formatDuration, MAX_CLOCK_SKEW_MS, quote, type Requester } from "@homelab-deploy/protocol";
import { SeenRequests } from "../state/seen-requests.ts";

const UNSIGNED: Requester = { signature: "none", key: null, name: null };

/** Finds out who sent a request, and with trusted keys refuses everyone else. */
export class Authenticator {
  private readonly seen: SeenRequests;

  /** `trusted` maps public keys to their names. */
  constructor(
    private readonly trusted: Map<string, string | null>,
    stateDir: string,
  ) {
    this.seen = new SeenRequests(stateDir);
  }

  identify({ signature, subject, bytes }: Delivery): Requester {
    const strict = this.trusted.size > 0;
    if (!signature) {
      if (strict)
        throw new Fault(
          "unauthorized",
          "This host takes only signed requests.",
          "Use hd-deploy or hd-mcp with a trusted key.",
        );
      return UNSIGNED;
    }
    if (strict && !this.trusted.has(signature.key)) {
      throw new Fault(
        "unauthorized",
        `This host does not trust the key ${quote(signature.key)}.`,
        "Add it to the listener's --trusted-key.",
      );
    }
    const flaw = signatureFault(signature, subject, bytes);
    if (flaw && strict) throw flaw;
    // Without trusted keys, a bad signature is no worse than none: the request is served, but no requester is named.
    return flaw
      ? { ...UNSIGNED, signature: "invalid" }
      : { signature: "valid", key: signature.key, name: this.trusted.get(signature.key) ?? null };
  }

  /** Notes a signed request that changes something, so that it cannot be replayed. Says false if it was seen before. */
  markUsed({ signature }: Delivery): boolean {
    if (this.trusted.size === 0 || !signature) return true;
    if (this.seen.has(signature)) return false;
    this.seen.add(signature);
    return true;
  }
}

function signatureFault(signature: Signature, subject: string, bytes: Uint8Array): Fault | undefined {
  if (!verifySignature(signature, subject, bytes)) {
    return new Fault(
      "unauthorized",
      `The signature does not fit this request on ${subject}.`,
      "It was altered, or sent to another subject.",
    );
  }
  const ahead = Date.now() - signature.time;
  if (Math.abs(ahead) <= MAX_CLOCK_SKEW_MS) return undefined;
  return new Fault(
    "unauthorized",
    `This host's clock is ${formatDuration(Math.abs(ahead))} ${ahead > 0 ? "ahead of" : "behind"} the request's time, and ${formatDuration(MAX_CLOCK_SKEW_MS)} is allowed.`,
    `Set both clocks with NTP: the host's says ${new Date().toISOString()}. If both are right, this is an old request sent again.`,
  );
}
