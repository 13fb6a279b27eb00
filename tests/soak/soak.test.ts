import { expect, test } from "bun:test";
import { requireCoverage, soak } from "./soak.ts";

const SEED = Number(process.env.SEED ?? 1);

test.concurrent.each([
  ["hosts", 13, "fault: kill the job"],
  ["builder", 5, "ran: builder"],
  ["followers", 5, "left alone: a failed tip"],
])(
  "a short soak of the part %s keeps every promise, and must leave nothing out",
  async (part, deploys, needed) => {
    const counts = (await soak(SEED, deploys, { parts: [part] }))[part];
    expect(counts.deploys).toBe(deploys);
    expect(() => requireCoverage({ [part]: { ...counts, [needed]: 0 } }, SEED)).toThrow(`${part}: ${needed}`);
  },
  900_000,
);

test.concurrent("the soak fails where rollback is turned off", async () => {
  const run = soak(1, 32, { parts: ["hosts"], flags: { "no-rollback": true } });
  expect(await run.catch(({ message }) => message)).toContain("an ill system is rolled back");
}, 900_000);
