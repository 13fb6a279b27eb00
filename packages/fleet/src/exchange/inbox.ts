import type { Bus } from "@homelab-deploy/bus";
import { type BusProblem, DeniedProblem, type FleetSettings } from "@homelab-deploy/protocol";

/** A reply subject that nobody can guess, and that a strict server lets only this key read. */
export function newInbox(bus: Bus, { responsePrefix }: FleetSettings): string {
  return `${responsePrefix}.${bus.publicKey}.${crypto.randomUUID()}`;
}

/** NATS has refused a request on this subject. */
export class SubjectDenied extends DeniedProblem {
  constructor(
    readonly subject: string,
    what: string,
    remedy: string,
  ) {
    super(what, remedy);
  }
}

export function deniedProblem(bus: Bus, { operation, subject }: { operation: string; subject: string }): BusProblem {
  const denial = `NATS does not let the key ${bus.publicKey}`;
  const remedy = "Use a key with that right, or add it to the key's permissions on the server.";
  return operation === "publish"
    ? new SubjectDenied(subject, `${denial} publish to ${subject}.`, remedy)
    : new DeniedProblem(`${denial} subscribe to ${subject.replace(/[^.]+$/, "*")}.`, remedy);
}
