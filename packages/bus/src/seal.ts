// Sealed boxes, made and opened by the NKey library.
import { nkeys } from "@nats-io/transport-node";

export interface Sealed {
  box: Uint8Array;
  /** The public half of a key that is made for this box alone. */
  sender: string;
}

export interface Recipient {
  publicKey: string;
  /** Undefined where the box was altered, or sealed to another key. */
  open(sealed: Sealed): Uint8Array | undefined;
}

export function seal(content: Uint8Array, recipient: string): Sealed {
  const pair = nkeys.createCurve();
  return { box: pair.seal(content, recipient), sender: pair.getPublicKey() };
}

/** Its private key is never written anywhere, so a recorded box cannot be opened once it is gone. */
export function createRecipient(): Recipient {
  const pair = nkeys.createCurve();
  return {
    publicKey: pair.getPublicKey(),
    open({ box, sender }) {
      try {
        return pair.open(box, sender) ?? undefined;
      } catch {
        return undefined;
      }
    },
  };
}
