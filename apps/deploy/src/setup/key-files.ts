import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { createSeed } from "@homelab-deploy/bus";
import { errnoOf, messageOf, UsageProblem } from "@homelab-deploy/protocol";

/** Writes a new seed and returns its public key. Where the file exists, it is left alone and this returns undefined. */
export function createKeyFile(file: string): string | undefined {
  const { seed, publicKey } = createSeed();
  return writeSeed(file, seed) ? publicKey : undefined;
}

/** Returns false, and leaves the file alone, where it exists. */
export function writeSeed(file: string, seed: string): boolean {
  try {
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
    writeFileSync(file, `${seed}\n`, { flag: "wx", mode: 0o600, flush: true });
    return true;
  } catch (cause) {
    if (errnoOf(cause) === "EEXIST" && (cause as NodeJS.ErrnoException).syscall === "open") return false;
    throw new UsageProblem(`Cannot write ${file}: ${messageOf(cause)}.`, "Choose a place that you may write to.", {
      cause,
    });
  }
}
