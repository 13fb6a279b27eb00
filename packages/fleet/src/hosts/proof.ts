import { type Delivery, verifyAnswer } from "@homelab-deploy/bus";
import type { FleetSettings } from "@homelab-deploy/protocol";

/** What a signature says of the name that an answer comes under. */
export interface Proof {
  /** Signed for this request, by the key that the inventory has for that name. */
  proven: boolean;
  /** Why the answer does not count, worded to follow the name. */
  refusal?: string;
  /** The host itself has signed it, for another request. Only someone who can read its answers can pass that on. */
  misdirected?: boolean;
}

type Rules = Pick<FleetSettings, "inventory" | "requireProof">;

const UNPROVEN: Proof = { proven: false };

export function keyOf(hostname: string, { inventory }: Rules): string | undefined {
  return Object.hasOwn(inventory, hostname) ? inventory[hostname]?.key : undefined;
}

/** `asked` holds the digests of the requests that it may answer. */
export function checkProof(hostname: string, { signature, bytes }: Delivery, asked: Set<string>, rules: Rules): Proof {
  const key = keyOf(hostname, rules);
  if (!key || !signature) return rules.requireProof ? refused(describeUnproven(hostname, rules)) : UNPROVEN;
  if (!verifyAnswer(signature, bytes))
    return refused(
      "answers with a signature that does not fit.\nAnother host is using its name, or NATS is altering messages.",
    );
  if (signature.key === key && asked.has(signature.answers ?? "")) return { proven: true };
  if (signature.key === key) {
    const refusal = "answers another request than this one.\nNATS is altering messages: look at hd-deploy history.";
    return { ...refused(refusal), misdirected: true };
  }
  return refused(
    `answers with a changed key: ${signature.key}, where the inventory has ${key}.\n` +
      `If it was reinstalled or given a new key, run hd-deploy init --host-key ${hostname}=FILE. ` +
      "If the inventory's key is the new one, switch the host by hand. Otherwise another host is using its name.",
  );
}

/** Why a host is unproven although no signature of its is wrong, and what would mend that. */
export function describeUnproven(hostname: string, rules: Rules): string {
  return keyOf(hostname, rules)
    ? "is not proven: its answers are not signed.\nDeploy a newer listener to it, without --require-proof."
    : "is not proven: the inventory has no key for it.\nhd-deploy init adds one.";
}

function refused(refusal: string): Proof {
  return { proven: false, refusal };
}
