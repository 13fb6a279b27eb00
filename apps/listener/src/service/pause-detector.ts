import { readFileSync } from "node:fs";

const TICK_MS = 5000;
/** A timer this late means a suspend or a freeze. Load alone delays it less. */
const PAUSE_MS = TICK_MS + 2000;

/** Clocks that nobody sets. Only the second goes on while the machine is suspended. */
export interface Moment {
  monotonicMs: number;
  uptimeMs: number;
}

export function msBetween(earlier: Moment, later: Moment): number {
  return Math.max(later.monotonicMs - earlier.monotonicMs, later.uptimeMs - earlier.uptimeMs);
}

/** Notices that this process has not run for a while: it was frozen, or the machine slept. */
export class PauseDetector {
  private last: Moment;
  private readonly observers: ((since: Moment, ms: number) => void)[] = [];

  constructor(private readonly read: () => Moment = readClocks) {
    this.last = read();
    setInterval(() => this.check(), TICK_MS).unref();
  }

  /** `since` is the last moment at which the process is known to have run. */
  observe(observer: (since: Moment, ms: number) => void): void {
    this.observers.push(observer);
  }

  /** Tells the observers of a pause that has just ended, and returns the present moment. */
  check(): Moment {
    const [since, now] = [this.last, this.read()];
    this.last = now;
    const ms = msBetween(since, now);
    if (ms > PAUSE_MS) for (const observer of this.observers) observer(since, ms);
    return now;
  }
}

function readClocks(): Moment {
  return { monotonicMs: performance.now(), uptimeMs: 1000 * Number.parseFloat(readFileSync("/proc/uptime", "latin1")) };
}
