import { freemem } from "node:os";
import type { Environment } from "../process/run.ts";

const MIB = 2 ** 20;
/** The most that Nix starts with by itself. A NixOS system outgrows that, and then waits for garbage collections. */
const NIX_HEAP = 384 * MIB;
/** Enough for a NixOS system, and little more than it needs anyway, where a parent slice has a limit that we cannot see. */
const MAX_HEAP = 1024 * MIB;
/** Nix parses into memory from malloc. Taken in huge pages, 32 MiB at a time, that costs fewer page faults. */
const MALLOC = `glibc.malloc.hugetlb=1:glibc.malloc.top_pad=${32 * MIB}`;

/** Lets an evaluation fill a share of the free memory before it collects garbage. A size that the admin has set stays. */
export function withLargerHeap(env: Environment, share: number, freeBytes: number = freeMemory()): Environment {
  const heap = Math.min(MAX_HEAP, Math.floor(freeBytes * share));
  if (heap <= NIX_HEAP || env.GC_INITIAL_HEAP_SIZE) return env;
  return { GLIBC_TUNABLES: MALLOC, ...env, GC_INITIAL_HEAP_SIZE: String(heap) };
}

/** Capped by the unit's MemoryMax, if it has one. */
function freeMemory(): number {
  return Math.min(freemem(), process.constrainedMemory() || Infinity);
}
