import { expect, test } from "bun:test";
import { withLargerHeap } from "./heap.ts";

const GIB = 2 ** 30;
const heapOf = (freeGib, maxBuilds, env = {}) => withLargerHeap(env, maxBuilds, freeGib * GIB).GC_INITIAL_HEAP_SIZE;

test("evaluations share a quarter of the free memory, up to 1 GiB each", () => {
  expect([heapOf(8, 2), heapOf(8, 4), heapOf(64, 2)]).toEqual([GIB, GIB / 2, GIB].map(String));
});

test("a small builder keeps Nix's own heap, and an admin's size is kept", () => {
  expect([heapOf(2, 2), heapOf(16, 16)]).toEqual([undefined, undefined]);
  expect(heapOf(64, 1, { GC_INITIAL_HEAP_SIZE: "100M" })).toBe("100M");
});
