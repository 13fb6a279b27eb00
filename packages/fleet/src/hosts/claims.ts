// Any host can answer discovery under any name. This decides which of those claims count. No I/O.
import { type Announcement, MAX_HOSTS, Problem } from "@homelab-deploy/protocol";
import type { Proof } from "./proof.ts";

export interface Claim extends Proof {
  announcement: Announcement;
  /**
   * The signature is enough to believe this claim. A claim about prod needs the key of a host that is known to be in
   * prod.
   */
  backed: boolean;
  /** How far the host's clock is ahead of ours. */
  clockAheadMs: number | undefined;
}

/** All claims to one name. */
interface Entry {
  /** The strongest claim: proven, else unsigned, else refused. Of equals, the first. */
  best: Claim;
  /** Others that are as strong. */
  rivals: Announcement[];
  /** Why a weaker one was passed over. */
  ignored: string | undefined;
  /** It counts only once it is vouched for. */
  held: boolean;
  confirmed: boolean;
}

const MAX_RIVALS = 16;
const UNSIGNED_RIVAL = "is also claimed by an unsigned answer.\nAnother host is using its name.";

export class Claims {
  /** More was claimed than a client holds, so a real claim may have been dropped. */
  overflowed = false;
  private readonly entries = new Map<string, Entry>();

  /** Names for which `isKnown` holds are kept even past MAX_HOSTS. */
  constructor(private readonly isKnown: (hostname: string) => boolean) {}

  add(claim: Claim, held: boolean): void {
    const { hostname } = claim.announcement;
    const entry = this.entries.get(hostname);
    if (!entry) {
      if (this.entries.size >= MAX_HOSTS && !this.isKnown(hostname)) this.overflowed = true;
      else this.entries.set(hostname, { best: claim, rivals: [], ignored: undefined, held, confirmed: false });
      return;
    }
    const gain = strengthOf(claim) - strengthOf(entry.best);
    const loser = gain > 0 ? entry.best : claim;
    if (gain !== 0) entry.ignored = loser.refusal ?? UNSIGNED_RIVAL;
    if (gain > 0) Object.assign(entry, { best: claim, rivals: [], held: entry.held || held });
    else if (gain === 0 && !claim.refusal) {
      // With a full list the real host's claim may be the one that is dropped, so that counts as an overflow.
      this.overflowed ||= entry.rivals.length >= MAX_RIVALS;
      if (entry.rivals.length < MAX_RIVALS) entry.rivals.push(claim.announcement);
    }
  }

  hold(hostname: string): void {
    const entry = this.entries.get(hostname);
    if (entry) entry.held = true;
  }

  /**
   * That name has answered on a subject of prod. NATS keeps each sender's order, so its own announcement has arrived
   * by now, and a claim that stands alone is its own.
   */
  confirm(hostname: string): void {
    const entry = this.entries.get(hostname);
    if (entry) entry.confirmed = true;
  }

  get names(): string[] {
    return [...this.entries.keys()];
  }

  /** The strongest claim, whether it counts or not. */
  claimOf(hostname: string): Claim | undefined {
    return this.entries.get(hostname)?.best;
  }

  announcementOf(hostname: string): Announcement | undefined {
    const claim = this.isHeld(hostname) ? undefined : this.claimOf(hostname);
    return claim?.refusal ? undefined : claim?.announcement;
  }

  /** Why a host that is there is not believed. */
  refusalOf(hostname: string): string | undefined {
    return this.isHeld(hostname) ? undefined : this.claimOf(hostname)?.refusal;
  }

  isHeld(hostname: string): boolean {
    return Boolean(this.entries.get(hostname)?.held) && !this.isVouchedFor(hostname);
  }

  /** Whether the host has proven its claim, with its key or by answering on a subject of prod. */
  isVouchedFor(hostname: string): boolean {
    const entry = this.entries.get(hostname);
    return entry !== undefined && (entry.best.backed || entry.confirmed);
  }

  isContested(hostname: string): boolean {
    return Boolean(this.entries.get(hostname)?.rivals.length);
  }

  contestOf(hostname: string): Problem {
    return new Problem(
      `Two hosts claim the name ${hostname}, so no answer under that name can be trusted.`,
      this.claimOf(hostname)?.proven
        ? "Both have its key, as a cloned machine does. Give one of them a name and a key of its own."
        : "Find the listener with the wrong --hostname. If there is none, a host is lying: with keys in the inventory, it is ignored.",
    );
  }

  /** All of the strongest claims. */
  rivalsOf(hostname: string): Announcement[] {
    const entry = this.entries.get(hostname);
    return entry ? [entry.best.announcement, ...entry.rivals] : [];
  }

  /** Why a weaker claim to this name was ignored, as a phrase that follows the hostname. */
  ignoredOf(hostname: string): string | undefined {
    return this.entries.get(hostname)?.ignored;
  }
}

function strengthOf({ proven, refusal }: Claim): number {
  return Number(proven) - Number(refusal !== undefined);
}
