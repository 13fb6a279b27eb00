import { expect, test } from "bun:test";
import { backoffMs } from "./backoff.ts";

test("the pause doubles up to five seconds, and jitter takes off up to half", () => {
  expect([0, 1, 2, 10, 5000].map((failures) => backoffMs(failures, 1))).toEqual([100, 200, 400, 5000, 5000]);
  expect(backoffMs(10, 0)).toBe(2500);
});
