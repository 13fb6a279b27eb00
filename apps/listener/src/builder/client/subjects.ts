import type { Bus } from "@homelab-deploy/bus";
import { Fault } from "@homelab-deploy/protocol";
import type { BuilderAccess } from "../../state/formats.ts";

export function newInbox({ publicKey }: Bus, { responsePrefix }: BuilderAccess): string {
  return `${responsePrefix}.${publicKey}.${crypto.randomUUID()}`;
}

export function noBuilder({ subject }: BuilderAccess): Fault {
  return new Fault(
    "builder_unreachable",
    `No builder answers on ${subject}.`,
    "Start it, and let its key subscribe to that subject. With --build-fallback, a host builds by itself meanwhile.",
  );
}

export function denialFault({ publicKey }: Bus, { operation, subject }: { operation: string; subject: string }): Fault {
  const what = operation === "publish" ? `publish to ${subject}` : `subscribe to ${subject.replace(/[^.]+$/, ">")}`;
  return new Fault(
    "builder_unreachable",
    `NATS does not let this host's key ${publicKey} ${what}.`,
    "Give NATS the users that hd-deploy init --builder writes.",
  );
}
