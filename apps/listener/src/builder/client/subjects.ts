import type { Bus } from "@homelab-deploy/bus";
import { Fault } from "@homelab-deploy/protocol";
import type { BuilderAccess } from "../../state/formats.ts";
import { SAME_REPOSITORY } from "../names.ts";

export function newInbox({ publicKey }: Bus, { responsePrefix }: BuilderAccess): string {
  return `${responsePrefix}.${publicKey}.${crypto.randomUUID()}`;
}

export function noBuilder({ subject, fallback }: BuilderAccess): Fault {
  const meanwhile = fallback
    ? "This host builds by itself meanwhile."
    : "With --build-fallback, a host builds by itself meanwhile.";
  return new Fault(
    "builder_unreachable",
    `No builder answers on ${subject}.`,
    `Start it, or restart it if it hangs, and let its key subscribe to that subject. ${meanwhile}`,
  );
}

/** For a host that may build by itself, this counts as no builder: that is how a fleet moves to another URL. */
export function otherRepository({ fallback }: BuilderAccess, builders: string, hosts: string): Fault {
  const what = `The builder builds from ${builders}, and this host deploys from ${hosts}.`;
  return fallback
    ? new Fault("builder_unreachable", what, "Give both the same --flake-url. This host builds by itself meanwhile.")
    : new Fault("invalid_receipt", what, SAME_REPOSITORY);
}

/** This too counts as no builder for a host that may build by itself, which may have missed a change of keys. */
export function otherKey({ fallback }: BuilderAccess, key: string): Fault {
  const what = `The builder signs with the key ${key}, which this host does not trust.`;
  const remedy = "Start a builder that it trusts. Or, if this one is yours, add the key to the host's --builder-key";
  return fallback
    ? new Fault("builder_unreachable", what, `${remedy}. This host builds by itself meanwhile.`)
    : new Fault("invalid_receipt", what, `${remedy}, with a switch by hand or a rollback to a system that has it.`);
}

export function denialFault({ publicKey }: Bus, { operation, subject }: { operation: string; subject: string }): Fault {
  const what = operation === "publish" ? `publish to ${subject}` : `subscribe to ${subject.replace(/[^.]+$/, ">")}`;
  return new Fault(
    "builder_unreachable",
    `NATS does not let this host's key ${publicKey} ${what}.`,
    "Give NATS the users that hd-deploy init --builder writes.",
  );
}
