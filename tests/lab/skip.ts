import { describe } from "bun:test";

/** A `describe` that skips its tests where there is a reason to, and prints the reason. */
export function describeUnless(reason: string | false | undefined, name: string, tests: () => void) {
  if (reason) console.warn(`Skipping "${name}": ${reason}.`);
  describe.skipIf(Boolean(reason))(name, tests);
}
