// An NKey is an Ed25519 key in base32, between a prefix that names its kind and a checksum.
import * as v from "valibot";

const BASE32 = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
const USER_PREFIX = BASE32.indexOf("U") << 3;
/** In base64, every OpenSSH Ed25519 public key starts with its type's name and the key's length. */
const SSH_KEY = /^ssh-ed25519\s+(AAAAC3NzaC1lZDI1NTE5AAAAI[A-P][A-Za-z0-9+/]{42})(\s|$)/;
export const KEY_BYTES = 32;

/** A user's public NKey, or an OpenSSH Ed25519 public key, which becomes one. */
export const PublicKey = v.pipe(
  v.string("must be a string."),
  v.transform((text) => fromSshPublicKey(text) ?? text),
  v.check(isUserKey, "must be a whole public key: an NKey that starts with U, or ssh-ed25519 AAAA…."),
);

export function isUserKey(publicKey: string): boolean {
  return /^U[A-Z2-7]{55}$/.test(publicKey) && encodeUserKey(keyBytes(publicKey, 1)) === publicKey;
}

/** The NKey for a line such as `ssh-ed25519 AAAA… root@web1`. */
export function fromSshPublicKey(line: string): string | undefined {
  const [, encoded] = SSH_KEY.exec(line.trim()) ?? [];
  return encoded && encodeUserKey(Uint8Array.from(atob(encoded).slice(-KEY_BYTES), (byte) => byte.charCodeAt(0)));
}

/** The bytes between an NKey's prefix and its checksum. */
export function keyBytes(nkey: string, prefixBytes: number): Uint8Array {
  const values = [...nkey].map((letter) => BASE32.indexOf(letter));
  return Uint8Array.from(regroup(values, 5, 8).slice(prefixBytes, prefixBytes + KEY_BYTES));
}

/** The checksum is a CRC-16, low byte first. */
export function encodeUserKey(key: Uint8Array): string {
  const body = [USER_PREFIX, ...key];
  let crc = 0;
  for (const byte of body) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return regroup([...body, crc & 0xff, crc >> 8], 8, 5)
    .map((value) => BASE32.charAt(value))
    .join("");
}

/** The same bits in groups of another width. What is left over is dropped. */
function regroup(values: number[], fromBits: number, toBits: number): number[] {
  const groups: number[] = [];
  let [held, bits] = [0, 0];
  for (const value of values) {
    held = ((held << fromBits) | value) & 0xffff;
    for (bits += fromBits; bits >= toBits; bits -= toBits) groups.push((held >> (bits - toBits)) & ((1 << toBits) - 1));
  }
  return groups;
}
