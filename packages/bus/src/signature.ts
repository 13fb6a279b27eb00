import { headers, type MsgHdrs } from "@nats-io/transport-node";
import { isSignedBy } from "./ed25519.ts";
import { isUserKey, type Key } from "./key.ts";

/** What a request says of its sender. Nothing in it is checked yet. */
export interface Signature {
  key: string;
  /** Milliseconds since 1970, on the sender's clock. */
  time: number;
  value: string;
}

const KEY = "Homelab-Deploy-Key";
const TIME = "Homelab-Deploy-Time";
const VALUE = "Homelab-Deploy-Signature";

export function signatureHeaders(key: Key, subject: string, body: Uint8Array): MsgHdrs {
  const time = Date.now();
  const signed = headers();
  signed.set(KEY, key.publicKey);
  signed.set(TIME, String(time));
  signed.set(VALUE, key.sign(signedBytes(subject, time, body)).toString("base64url"));
  return signed;
}

export function readSignature(received: MsgHdrs | undefined): Signature | undefined {
  if (!received?.has(VALUE)) return undefined;
  return { key: received.get(KEY), time: Number(received.get(TIME)), value: received.get(VALUE) };
}

export function verifySignature({ key, time, value }: Signature, subject: string, body: Uint8Array): boolean {
  const signature = Buffer.from(value, "base64url");
  // Base64 can spell one signature in several ways, and each would pass for a new request.
  if (signature.toString("base64url") !== value || !Number.isSafeInteger(time) || !isUserKey(key)) return false;
  return isSignedBy(key, signedBytes(subject, time, body), signature);
}

/** A server has the same key sign its login nonce. That is text, so it can never start with the byte 0xff. */
function signedBytes(subject: string, time: number, body: Uint8Array): Buffer {
  return Buffer.concat([Buffer.of(0xff), Buffer.from(`homelab-deploy request 1\n${subject}\n${time}\n`), body]);
}
