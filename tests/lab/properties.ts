import * as fc from "fast-check";

/** Runs a property from a fixed seed. SEED tries another, and a failure prints its own. */
export function holds(property: fc.IProperty<unknown>, numRuns = 1000) {
  fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns });
}

const TRICKY = [
  "-",
  "--",
  ".",
  "..",
  "/",
  "?",
  "&",
  "#",
  "=",
  "*",
  ">",
  " ",
  "\n",
  "\r",
  "\0",
  "\x1b[",
  "\x1b]",
  "\x9b",
  '"',
  "\\",
  "%",
  "@",
  "\u202e",
  ".lock",
];

/** Mostly ordinary letters, among the characters that mean something to git, Nix, NATS or a terminal. */
export const trickyText = fc.string({
  unit: fc.oneof(
    { weight: 6, arbitrary: fc.constantFrom(..."abm01_") },
    { weight: 3, arbitrary: fc.constantFrom(...TRICKY) },
    fc.string({ unit: "binary", maxLength: 1 }),
  ),
});
