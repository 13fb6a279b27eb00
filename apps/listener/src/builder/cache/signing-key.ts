import { createPrivateKey, createPublicKey, type KeyObject, randomBytes, sign } from "node:crypto";
import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import { replaceStateFile } from "../../state/stored-file.ts";

export interface SigningKey {
  /** The secret key, in the form that Nix reads. */
  file: string;
  publicKey: string;
  sign(text: string): string;
  /** Writes the file again if it has been deleted. */
  restore(): void;
}

/** What precedes an Ed25519 seed in PKCS #8. */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");
const KEY_BYTES = 32;

/** Reads the cache's key, or makes it on first use. */
export function openSigningKey(stateDir: string): SigningKey {
  const file = join(stateDir, "cache-key.secret");
  const stored = readOrMake(stateDir, file);
  const [, name, encoded = ""] = /^([\w.-]+):([A-Za-z0-9+/]{86}==)\s*$/.exec(stored) ?? [];
  // Nix keeps the seed and then the public key, so each half checks the other.
  const bytes = Buffer.from(encoded, "base64");
  const secret = name ? fromSeed(bytes.subarray(0, KEY_BYTES)) : undefined;
  if (!secret || !publicBytes(secret).equals(bytes.subarray(KEY_BYTES))) {
    throw new UsageProblem(
      `The cache's signing key ${file} is damaged.`,
      "Restore it, or delete it to get a new one: hosts learn the key from each receipt.",
    );
  }
  return {
    file,
    publicKey: `${name}:${bytes.subarray(KEY_BYTES).toString("base64")}`,
    sign: (text) => `${name}:${sign(null, Buffer.from(text), secret).toString("base64")}`,
    restore() {
      if (!existsSync(file)) replaceStateFile(file, stored, true);
    },
  };
}

function readOrMake(stateDir: string, file: string): string {
  try {
    try {
      return readFileSync(file, "utf8");
    } catch (error) {
      if (errnoOf(error) !== "ENOENT") throw error;
    }
    const text = newKey();
    mkdirSync(stateDir, { recursive: true, mode: 0o700 });
    replaceStateFile(file, text, true);
    return text;
  } catch (cause) {
    throw new UsageProblem(
      `Cannot read or make the cache's signing key ${file}: ${messageOf(cause)}.`,
      "Give the builder a state directory that it can write to.",
      { cause },
    );
  }
}

function newKey(): string {
  const seed = randomBytes(KEY_BYTES);
  const open = publicBytes(fromSeed(seed));
  // Nix knows one key for each name, so no two builders may share a name.
  return `homelab-deploy-${open.toString("hex", 0, 6)}:${Buffer.concat([seed, open]).toString("base64")}`;
}

function fromSeed(seed: Buffer): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: "der", type: "pkcs8" });
}

function publicBytes(secret: KeyObject): Buffer {
  return createPublicKey(secret).export({ format: "der", type: "spki" }).subarray(-KEY_BYTES);
}
