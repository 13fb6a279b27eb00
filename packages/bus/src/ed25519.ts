// NKeys are Ed25519 keys in base32. The NKey library signs in JavaScript, a hundred times slower than this.
import { createPrivateKey, createPublicKey, sign, verify } from "node:crypto";

const BASE32 = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
const PKCS8_HEAD = Buffer.from("302e020100300506032b657004220420", "hex");
const SPKI_HEAD = Buffer.from("302a300506032b6570032100", "hex");

export function signerOf(seed: string): (data: Uint8Array) => Buffer {
  const key = createPrivateKey({ key: Buffer.concat([PKCS8_HEAD, keyBytes(seed, 2)]), format: "der", type: "pkcs8" });
  return (data) => sign(null, data, key);
}

export function isSignedBy(publicKey: string, data: Uint8Array, signature: Uint8Array): boolean {
  const key = createPublicKey({ key: Buffer.concat([SPKI_HEAD, keyBytes(publicKey, 1)]), format: "der", type: "spki" });
  return signature.length === 64 && verify(null, data, key, signature);
}

/** The 32 bytes between an NKey's prefix and its checksum. */
function keyBytes(nkey: string, prefixBytes: number): Buffer {
  const bits = [...nkey].map((letter) => BASE32.indexOf(letter).toString(2).padStart(5, "0")).join("");
  const bytes = (bits.match(/.{8}/g) ?? []).map((byte) => Number.parseInt(byte, 2));
  return Buffer.from(bytes.slice(prefixBytes, prefixBytes + 32));
}
