const FIRST_MS = 100;
// Low enough that a host is back well before a waiting client gives it up.
const LONGEST_MS = 5000;

/** The pause before the next attempt. Jitter keeps a fleet from returning all at once. */
export function backoffMs(failures: number, random: number = Math.random()): number {
  return Math.min(LONGEST_MS, FIRST_MS * 2 ** failures) * (0.5 + random / 2);
}
