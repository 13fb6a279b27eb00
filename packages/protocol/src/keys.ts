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
  const values = new Uint8Array(nkey.length);
  for (let at = 0; at < nkey.length; at++) values[at] = BASE32.indexOf(nkey.charAt(at));
  return regroup(values, 5, 8).slice(prefixBytes, prefixBytes + KEY_BYTES);
}

/** The checksum is a CRC-16, low byte first. */
export function encodeUserKey(key: Uint8Array): string {
  const whole = new Uint8Array(key.length + 3);
  whole[0] = USER_PREFIX;
  whole.set(key, 1);
  let crc = 0;
  for (let at = 0; at <= key.length; at++) {
    crc ^= (whole[at] ?? 0) << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  whole.set([crc & 0xff, crc >> 8], key.length + 1);
  return String.fromCharCode(...regroup(whole, 8, 5).map((value) => BASE32.charCodeAt(value)));
}

/** The same bits in groups of another width. What is left over is dropped. It runs for every answer, so its loop is plain. */
function regroup(values: Uint8Array, fromBits: number, toBits: number): Uint8Array {
  const groups = new Uint8Array(Math.floor((values.length * fromBits) / toBits));
  for (let at = 0, next = 0, held = 0, bits = 0; at < values.length; at++) {
    held = ((held << fromBits) | (values[at] ?? 0)) & 0xffff;
    for (bits += fromBits; bits >= toBits; bits -= toBits)
      groups[next++] = (held >> (bits - toBits)) & ((1 << toBits) - 1);
  }
  return groups;
}
