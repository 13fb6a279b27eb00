// The NKey library does its arithmetic in JavaScript, which is slow to start.
import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from "node:crypto";
import { encodeUserKey, keyBytes } from "@homelab-deploy/protocol";

const PKCS8_HEAD = Buffer.from("302e020100300506032b657004220420", "hex");
const SPKI_HEAD = Buffer.from("302a300506032b6570032100", "hex");

export interface KeyPair {
  publicKey: string;
  sign(data: Uint8Array): Buffer;
}

export function keyPairOf(seed: string): KeyPair {
  return keyPairFrom(keyBytes(seed, 2));
}

/** From the 32 secret bytes, which an NKey seed and an OpenSSH key both hold. */
export function keyPairFrom(secret: Uint8Array): KeyPair {
  const key = createPrivateKey({ key: Buffer.concat([PKCS8_HEAD, secret]), format: "der", type: "pkcs8" });
  const publicBytes = createPublicKey(key).export({ format: "der", type: "spki" }).subarray(SPKI_HEAD.length);
  return { publicKey: encodeUserKey(publicBytes), sign: (data) => sign(null, data, key) };
}

export function isSignedBy(publicKey: string, data: Uint8Array, signature: Uint8Array): boolean {
  return signature.length === 64 && verify(null, data, importPublicKey(publicKey), signature);
}

function importPublicKey(publicKey: string): KeyObject {
  return createPublicKey({ key: Buffer.concat([SPKI_HEAD, keyBytes(publicKey, 1)]), format: "der", type: "spki" });
}
