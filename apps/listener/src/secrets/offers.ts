import { createRecipient, type Recipient } from "@homelab-deploy/bus";
import { Fault, MAX_BOX_BYTES, parseJson, type RequestOf, SecretValues } from "@homelab-deploy/protocol";
import * as v from "valibot";

/** Enough for the largest push on a slow link. It also bounds how long NATS can hold one back. */
const OFFER_MS = 5 * 60_000;
const MAX_OFFERS = 4;
const PUSH_AGAIN = "Nothing has changed. Push again.";

interface Offer {
  recipient: Recipient;
  parts: Buffer[];
  size: number;
}

/** The curve keys that this listener has offered. Each opens one push, so no push can be replayed, whatever the clocks say. */
export class Offers {
  /** The oldest first. */
  private readonly open = new Map<string, Offer>();

  create(): string {
    const recipient = createRecipient();
    const key = recipient.publicKey;
    this.open.set(key, { recipient, parts: [], size: 0 });
    for (const old of [...this.open.keys()].slice(0, -MAX_OFFERS)) this.open.delete(old);
    setTimeout(() => this.open.delete(key), OFFER_MS).unref();
    return key;
  }

  addPart({ key, offset, data }: RequestOf<"secrets-part">): void {
    const offer = this.require(key);
    const part = Buffer.from(data, "base64");
    if (offset + part.length <= offer.size) return;
    if (offset !== offer.size) throw new Fault("invalid_request", "A part of this push was lost.", PUSH_AGAIN);
    if (offer.size + part.length > MAX_BOX_BYTES)
      throw new Fault("invalid_request", "This push is too large.", "Push fewer secrets at once, with --only.");
    offer.parts.push(part);
    offer.size += part.length;
  }

  /** Uses the key up, and the earlier ones with it: a push that was held back must not overwrite this one. */
  take({ key, sender }: RequestOf<"secrets-push">): SecretValues {
    const { recipient, parts } = this.require(key);
    const keys = [...this.open.keys()];
    for (const each of keys.slice(0, keys.indexOf(key) + 1)) this.open.delete(each);
    const content = recipient.open({ box: Buffer.concat(parts), sender });
    const values = content && parseJson(content);
    if (v.is(SecretValues, values)) return values;
    throw new Fault("invalid_request", "This push does not open: it was altered on its way.", PUSH_AGAIN);
  }

  private require(key: string): Offer {
    const offer = this.open.get(key);
    if (offer) return offer;
    throw new Fault(
      "expired",
      "The key of this push is used or has run out: a later push came first, or the listener has restarted.",
      PUSH_AGAIN,
    );
  }
}
