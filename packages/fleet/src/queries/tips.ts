import type { Resolution } from "@homelab-deploy/protocol";

/** Each lookup makes a host ask the git server, so a tip is reused for this long. */
const KEPT_MS = 30_000;

/** Where branches pointed a moment ago, for a caller that asks again and again. */
export class TipCache {
  private readonly entries = new Map<string, { at: number; resolutions: Resolution[] }>();

  async get(key: string, look: () => Promise<Resolution[]>): Promise<Resolution[]> {
    for (const [each, { at }] of this.entries) if (performance.now() - at > KEPT_MS) this.entries.delete(each);
    const entry = this.entries.get(key) ?? { resolutions: await look(), at: performance.now() };
    this.entries.set(key, entry);
    return entry.resolutions;
  }
}
