/** Waits for a condition, and returns its value. The deadline only turns a hang into a failure. */
export async function until<T>(
  condition: () => T | Promise<T>,
  what: string | (() => string) = String(condition),
  deadlineMs = 60_000,
) {
  for (const since = performance.now(); performance.now() - since < deadlineMs; await Bun.sleep(15)) {
    const value = await condition();
    if (value) return value as NonNullable<T>;
  }
  throw new Error(`Gave up waiting for ${typeof what === "string" ? what : what()}`);
}
