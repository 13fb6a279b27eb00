import { expect, test } from "bun:test";
import { withLargerHeap } from "./heap.ts";

const GIB = 2 ** 30;
const heapOf = (freeGib, share, env = {}) => withLargerHeap(env, share, freeGib * GIB).GC_INITIAL_HEAP_SIZE;

test("an evaluation gets its share of the free memory, up to 1 GiB", () => {
  expect([heapOf(8, 1 / 8), heapOf(8, 1 / 16), heapOf(64, 1 / 8)]).toEqual([GIB, GIB / 2, GIB].map(String));
});

test("a small machine keeps Nix's own heap, and an admin's size is kept", () => {
  expect([heapOf(2, 1 / 8), heapOf(16, 1 / 64)]).toEqual([undefined, undefined]);
  expect(heapOf(64, 1 / 4, { GC_INITIAL_HEAP_SIZE: "100M" })).toBe("100M");
});

test("malloc is tuned only along with the larger heap, and never over the admin's own settings", () => {
  const tunables = (freeGib, env = {}) => withLargerHeap(env, 1 / 8, freeGib * GIB).GLIBC_TUNABLES;
  expect(tunables(8)).toContain("hugetlb=1");
  expect([tunables(2), tunables(8, { GC_INITIAL_HEAP_SIZE: "384M" })]).toEqual([undefined, undefined]);
  expect(tunables(8, { GLIBC_TUNABLES: "own" })).toBe("own");
});
