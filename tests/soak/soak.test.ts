import { expect, test } from "bun:test";
import { soak } from "./soak.ts";

test("a short soak keeps every promise", async () => {
  const counts = await soak(Number(process.env.SEED ?? 1), 32);
  expect(counts["outcome: completed"]).toBeGreaterThan(0);
  expect(Object.keys(counts).filter((what) => what.startsWith("fault: ")).length).toBeGreaterThan(5);
}, 900_000);
