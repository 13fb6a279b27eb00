import { join } from "node:path";
import type { Signature } from "@homelab-deploy/bus";
import { MAX_CLOCK_SKEW_MS, MAX_SIGNATURES_KEPT } from "@homelab-deploy/protocol";
import { SeenSignatures } from "./formats.ts";
import { StoredFile } from "./stored-file.ts";

/** Signed requests that were acted on, kept for as long as their time would let them in again. */
export class SeenRequests {
  private readonly file: StoredFile<SeenSignatures>;
  private state: SeenSignatures;

  constructor(stateDir: string) {
    this.file = new StoredFile(join(stateDir, "seen-requests.json"), SeenSignatures, true);
    // If the file is damaged, any request that was signed before now may be a replay.
    this.state = this.file.read() ?? { forgottenUpTo: this.file.exists() ? Date.now() : 0, seen: [] };
  }

  /** Forgotten requests count as seen, so that setting the clock back revives none. */
  has(signature: Signature): boolean {
    return signature.time <= this.state.forgottenUpTo || this.state.seen.some(({ mark }) => mark === markOf(signature));
  }

  add(signature: Signature): void {
    const all = [...this.state.seen, { mark: markOf(signature), time: signature.time }].sort((a, b) => a.time - b.time);
    const expired = all.filter(({ time }) => time < Date.now() - MAX_CLOCK_SKEW_MS).length;
    const dropped = all.splice(0, Math.max(expired, all.length - MAX_SIGNATURES_KEPT));
    this.state = { forgottenUpTo: Math.max(this.state.forgottenUpTo, dropped.at(-1)?.time ?? 0), seen: all };
    this.file.write(this.state);
  }
}

function markOf({ value }: Signature): string {
  return value.slice(0, 24);
}
