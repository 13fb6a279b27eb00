export interface SlotLimits {
  streams: number;
  streamsPerPeer: number;
  /** Those that wait count too. */
  requests: number;
  requestsPerPeer: number;
}

export interface Slot {
  granted: Promise<void>;
  /** Gives up the slot, or the wait for it. */
  release(): void;
}

interface Claim {
  running: boolean;
  grant(): void;
}

/** Bounds the streams that run at once. A free slot goes to the waiting peer that has the fewest. */
export class Slots {
  private readonly peers = new Map<string, { running: number; waiting: Set<Claim> }>();
  private running = 0;
  private requests = 0;

  constructor(private readonly limits: SlotLimits) {}

  /** Undefined where too many wait already. */
  claim(address: string): Slot | undefined {
    const peer = this.peers.get(address) ?? { running: 0, waiting: new Set<Claim>() };
    if (this.requests >= this.limits.requests || peer.running + peer.waiting.size >= this.limits.requestsPerPeer)
      return undefined;
    const { promise, resolve } = Promise.withResolvers<void>();
    const claim: Claim = { running: false, grant: resolve };
    this.peers.set(address, peer);
    peer.waiting.add(claim);
    this.requests++;
    this.grantNext();
    const release = (): void => {
      if (claim.running) {
        claim.running = false;
        peer.running--;
        this.running--;
      } else if (!peer.waiting.delete(claim)) return;
      this.requests--;
      // To the back of the line, so that peers with equally many take turns.
      this.peers.delete(address);
      if (peer.running + peer.waiting.size > 0) this.peers.set(address, peer);
      this.grantNext();
    };
    return { granted: promise, release };
  }

  private grantNext(): void {
    if (this.running >= this.limits.streams) return;
    const [peer] = [...this.peers.values()]
      .filter(({ running, waiting }) => waiting.size > 0 && running < this.limits.streamsPerPeer)
      .sort((a, b) => a.running - b.running);
    const [claim] = peer?.waiting ?? [];
    if (!peer || !claim) return;
    peer.waiting.delete(claim);
    peer.running++;
    this.running++;
    claim.running = true;
    claim.grant();
  }
}
