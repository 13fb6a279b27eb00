/** At most `limit` events in any window. */
export class RateLimiter {
  private readonly times: number[] = [];

  constructor(
    private readonly limit: number,
    private readonly windowMs: number,
  ) {}

  /** Counts an event and returns 0, or returns how long until there is room for one. */
  take(now: number = performance.now()): number {
    const oldest = this.times.length >= this.limit ? this.times[this.times.length - this.limit] : undefined;
    if (oldest !== undefined && now - oldest < this.windowMs) return Math.ceil(oldest + this.windowMs - now);
    if (this.times.push(now) > this.limit) this.times.shift();
    return 0;
  }
}
