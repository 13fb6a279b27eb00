import { readFile } from "node:fs/promises";
import { decodeFile, errnoOf, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import { fromSeed } from "@nats-io/nkeys";

/** A NATS user. The seed stays inside `sign`, where no log line can reach it. */
export interface Key {
  publicKey: string;
  jwt: string | undefined;
  sign(data: Uint8Array): Uint8Array;
}

const REMEDY = "It must hold a user's seed, which starts with SU, or be a .creds file.";

export async function readKey(file: string): Promise<Key> {
  return parseKey(decodeFile(await readSecret(file, "key file")), `The key file ${file}`);
}

export async function readSecret(file: string, what: string): Promise<Buffer> {
  try {
    return await readFile(file);
  } catch (cause) {
    const reason = errnoOf(cause) === "ENOENT" ? "it does not exist" : messageOf(cause);
    throw new UsageProblem(`Cannot read the ${what} ${file}: ${reason}.`, "Check its path and permissions.", { cause });
  }
}

export function parseKey(text: string, source: string): Key {
  const words = text.split(/\s+/);
  const seed = words.find((word) => /^SU[A-Z2-7]{56}$/.test(word));
  if (seed === undefined) throw new UsageProblem(`${source} holds no user seed.`, REMEDY);
  try {
    const pair = fromSeed(new TextEncoder().encode(seed));
    const jwt = words.find((word) => /^eyJ[\w-]+\.[\w-]+\.[\w-]+$/.test(word));
    return { publicKey: pair.getPublicKey(), jwt, sign: (data) => pair.sign(data) };
  } catch (cause) {
    throw new UsageProblem(`${source} holds a damaged seed: its checksum is wrong.`, "Copy it again.", { cause });
  }
}
