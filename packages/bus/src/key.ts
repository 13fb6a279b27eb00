import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { cleanLine, decodeFile, errnoOf, type KeySource, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import { nkeys } from "@nats-io/transport-node";
import { keyPairOf } from "./ed25519.ts";
import { parseSshKey } from "./ssh-key.ts";

/** A NATS user. The seed stays inside `sign`, where no log line can reach it. */
export interface Key {
  publicKey: string;
  jwt: string | undefined;
  /** An SSH key's signature is also good for an SSH login, so it must not sign whatever a server asks. */
  isSshKey: boolean;
  sign(data: Uint8Array): Buffer;
}

/** Time for a person to unlock a password manager. */
const COMMAND_DEADLINE_MS = 60_000;
const JWT = /eyJ[\w-]+\.[\w-]+\.[\w-]+/;
const MISTAKES: [RegExp, string][] = [
  [/\bSA[A-Z2-7]{56}\b/, "an account's seed, not a user's"],
  [/\bSO[A-Z2-7]{56}\b/, "an operator's seed, not a user's"],
  [/\bS[NCX][A-Z2-7]{56}\b/, "a server, cluster or curve seed, not a user's"],
  [/\bSU[A-Z2-7]{20,}/, "a seed of the wrong length: it was cut short or joined to other text"],
  [JWT, "a JWT without its seed"],
  [/\b[UAONCX][A-Z2-7]{55}\b/, "a public key, not a seed"],
  [/AGE-SECRET-KEY/, "an age key, not an NKey"],
  [/ENC\[|age-encryption\.org|BEGIN (PGP MESSAGE|AGE ENCRYPTED)/, "a secret that is still encrypted"],
  [/^\s*$/, "nothing"],
];

export async function readKey(source: KeySource): Promise<Key> {
  if ("file" in source)
    return parseKey(decodeFile(await readSecret(source.file, "key file")), `The key file ${source.file} holds`);
  return parseKey(decodeFile(await runKeyCommand(source.command)), "The key command printed");
}

export async function readSecret(file: string, what: string): Promise<Buffer> {
  try {
    return await readFile(file);
  } catch (cause) {
    const reason = errnoOf(cause) === "ENOENT" ? "it does not exist" : messageOf(cause);
    throw new UsageProblem(`Cannot read the ${what} ${file}: ${reason}.`, "Check its path and permissions.", { cause });
  }
}

export function createSeed(): { seed: string; publicKey: string } {
  const pair = nkeys.createUser();
  return { seed: new TextDecoder().decode(pair.getSeed()), publicKey: pair.getPublicKey() };
}

function parseKey(text: string, sourceHolds: string): Key {
  const seeds = new Set(text.match(/\bSU[A-Z2-7]{56}\b/g));
  const [seed] = seeds;
  if (seeds.size > 1) throw new UsageProblem(`${sourceHolds} ${seeds.size} seeds.`, "Keep one.");
  const jwt = JWT.exec(text)?.[0];
  if (seed === undefined) {
    const sshKey = parseSshKey(text, sourceHolds);
    if (sshKey) return { ...sshKey, jwt, isSshKey: true };
    const found = MISTAKES.find(([pattern]) => pattern.test(text))?.[1] ?? "no NKey";
    const remedy =
      "A user's seed has 58 characters and starts with SU. hd-deploy keygen makes one, and a .creds file holds one. An OpenSSH Ed25519 private key works too.";
    throw new UsageProblem(`${sourceHolds} ${found}.`, remedy);
  }
  try {
    // This verifies the checksum.
    nkeys.fromSeed(new TextEncoder().encode(seed));
    return { ...keyPairOf(seed), jwt, isSshKey: false };
  } catch (cause) {
    throw new UsageProblem(`${sourceHolds} a damaged seed: its checksum is wrong.`, "Copy it again.", { cause });
  }
}

/** The command itself is never quoted in an error, because it may hold a token. */
function runKeyCommand(command: string): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const options = { encoding: "buffer", timeout: COMMAND_DEADLINE_MS, killSignal: "SIGKILL" } as const;
    const child = execFile("/bin/sh", ["-c", command], options, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      const how = error.killed
        ? `gave no key within ${COMMAND_DEADLINE_MS / 1000}s`
        : `failed with ${error.signal ?? `status ${error.code}`}`;
      const said = cleanLine(stderr.toString().trim(), 300);
      reject(
        new UsageProblem(
          `The key command ${how}${said ? `: ${said}` : "."}`,
          "Run it by hand: it must print the seed.",
        ),
      );
    });
    child.stdin?.end();
  });
}
