import type { Bus } from "@homelab-deploy/bus";
import { type BusProblem, DeniedProblem, type FleetSettings } from "@homelab-deploy/protocol";

/** A reply subject that nobody can guess, and that a strict server lets only this key read. */
export function newInbox(bus: Bus, { responsePrefix }: FleetSettings): string {
  return `${responsePrefix}.${bus.publicKey}.${crypto.randomUUID()}`;
}

export function deniedProblem(bus: Bus, { operation, subject }: { operation: string; subject: string }): BusProblem {
  const what = operation === "publish" ? `publish to ${subject}` : `subscribe to ${subject.replace(/[^.]+$/, "*")}`;
  return new DeniedProblem(
    `NATS does not let the key ${bus.publicKey} ${what}.`,
    "Use a key with that right, or add it to the key's permissions on the server.",
  );
}
