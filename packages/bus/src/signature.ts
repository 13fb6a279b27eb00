import { createHash } from "node:crypto";
import { isUserKey } from "@homelab-deploy/protocol";
import { headers, type MsgHdrs } from "@nats-io/transport-node";
import { isSignedBy } from "./ed25519.ts";
import type { Key } from "./key.ts";

/** What a message says of its sender. Nothing in it is checked yet. */
export interface Signature {
  key: string;
  /** Of a request: milliseconds since 1970, on the sender's clock. */
  time: number;
  /** Of an answer: the digest of the request that it answers. */
  answers?: string;
  value: string;
}

const KEY = "Homelab-Deploy-Key";
const TIME = "Homelab-Deploy-Time";
const ANSWERS = "Homelab-Deploy-Answers";
const VALUE = "Homelab-Deploy-Signature";

export function signRequest(key: Key, subject: string, body: Uint8Array): MsgHdrs {
  const time = Date.now();
  return headersFor(key, TIME, String(time), requestBytes(subject, time, body));
}

export function signAnswer(key: Key, requestDigest: string, body: Uint8Array): MsgHdrs {
  return headersFor(key, ANSWERS, requestDigest, answerBytes(requestDigest, body));
}

/** Names a request by all that it says, so that the answer to an altered one does not pass for its own. */
export function digestOf(request: Uint8Array | object): string {
  const body = request instanceof Uint8Array ? request : JSON.stringify(request);
  return createHash("sha256").update(body).digest("base64url");
}

export function readSignature(received: MsgHdrs | undefined): Signature | undefined {
  if (!received?.has(VALUE)) return undefined;
  const [key, time, answers, value] = [
    received.get(KEY),
    received.get(TIME),
    received.get(ANSWERS),
    received.get(VALUE),
  ];
  return { key, time: Number(time), answers, value };
}

export function verifySignature(signature: Signature, subject: string, body: Uint8Array): boolean {
  const { key, time } = signature;
  return Number.isSafeInteger(time) && isUserKey(key) && fits(signature, requestBytes(subject, time, body));
}

/** Whether the signature's own key has signed this answer, to the request that the signature names. */
export function verifyAnswer(signature: Signature, body: Uint8Array): boolean {
  // The caller compares the key with one whose checksum is known to be right.
  return /^U[A-Z2-7]{55}$/.test(signature.key) && fits(signature, answerBytes(signature.answers ?? "", body));
}

function headersFor(key: Key, name: string, value: string, signed: Uint8Array): MsgHdrs {
  const all = headers();
  all.set(KEY, key.publicKey);
  all.set(name, value);
  all.set(VALUE, key.sign(signed).toString("base64url"));
  return all;
}

function fits({ key, value }: Signature, signed: Uint8Array): boolean {
  const signature = Buffer.from(value, "base64url");
  // Base64 can spell one signature in several ways, and each would pass for a new message.
  return signature.toString("base64url") === value && isSignedBy(key, signed, signature);
}

function requestBytes(subject: string, time: number, body: Uint8Array): Buffer {
  return framed(`request 1\n${subject}\n${time}`, body);
}

function answerBytes(requestDigest: string, body: Uint8Array): Buffer {
  return framed(`answer 1\n${requestDigest}`, body);
}

/** The same key may sign login nonces, and for SSH and Nix. Nothing of theirs starts like this: 0xff is not text. */
function framed(head: string, body: Uint8Array): Buffer {
  return Buffer.concat([Buffer.of(0xff), Buffer.from(`homelab-deploy ${head}\n`), body]);
}
