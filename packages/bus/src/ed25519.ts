// NKeys are Ed25519 keys in base32. The NKey library does its arithmetic in JavaScript, which is slow to start.
import { createPrivateKey, createPublicKey, sign, verify } from "node:crypto";

const BASE32 = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
const USER_PREFIX = BASE32.indexOf("U") << 3;
const PKCS8_HEAD = Buffer.from("302e020100300506032b657004220420", "hex");
const SPKI_HEAD = Buffer.from("302a300506032b6570032100", "hex");

export function keyPairOf(seed: string): { publicKey: string; sign(data: Uint8Array): Buffer } {
  const key = createPrivateKey({ key: Buffer.concat([PKCS8_HEAD, keyBytes(seed, 2)]), format: "der", type: "pkcs8" });
  const publicBytes = createPublicKey(key).export({ format: "der", type: "spki" }).subarray(SPKI_HEAD.length);
  return { publicKey: encodeUserKey(publicBytes), sign: (data) => sign(null, data, key) };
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

/** A prefix, the key and their CRC-16, low byte first. */
function encodeUserKey(key: Uint8Array): string {
  const body = [USER_PREFIX, ...key];
  let crc = 0;
  for (const byte of body) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  const bits = [...body, crc & 0xff, crc >> 8].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return bits.replace(/.{5}/g, (five) => BASE32.charAt(Number.parseInt(five, 2)));
}
