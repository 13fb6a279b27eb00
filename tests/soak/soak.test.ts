import { expect, test } from "bun:test";
import { soak } from "./soak.ts";

test("a short soak keeps every promise", async () => {
  const counts = await soak(Number(process.env.SEED ?? 1), 32);
  expect(counts["outcome: completed"]).toBeGreaterThan(0);
  expect(Object.keys(counts).filter((what) => what.startsWith("fault: ")).length).toBeGreaterThan(5);
}, 900_000);

test("the soak fails where rollback is turned off", async () => {
  await expect(soak(1, 32, { flags: { "no-rollback": true } })).rejects.toThrow("an ill system is rolled back");
}, 900_000);
