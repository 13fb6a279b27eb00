import { expect, test } from "bun:test";
import { useOf } from "./approval-rules.ts";

const [commit, other] = ["a".repeat(40), "b".repeat(40)];
const step = { revision: "main", commit, lease: "rollout-1" };
const approval = { ...step, ref: "refs/heads/main", forwardOnly: false, conditions: "same", at: 1000 };

test.each([
  ["its own rollout", step, "rollout"],
  ["its own rollout of a hash, which pins no commit", { ...step, commit: undefined }, "rollout"],
  ["another rollout of that commit", { ...step, lease: "rollout-2" }, "fallback"],
  ["the full hash", { revision: commit.toUpperCase() }, "fallback"],
  ["another commit in its rollout", { ...step, commit: other }, undefined],
  ["the branch, which may have moved", { revision: "main" }, undefined],
  ["a short hash, which may be a branch's name", { revision: commit.slice(0, 8) }, undefined],
  ["a check for lateness that the build has not had", { ...step, forward_only: true }, undefined],
])("a build's approval, for %s", (_, wanted, use) => {
  expect(useOf(approval, wanted, "same", 2000)).toBe(use);
});

test("a check for lateness counts only within its rollout", () => {
  const [checked, wanted] = [approval, step].map((each) => ({ ...each, forwardOnly: true, forward_only: true }));
  expect(useOf(checked, wanted, "same", 2000)).toBe("rollout");
  expect(useOf(checked, { ...wanted, lease: "rollout-2" }, "same", 2000)).toBeUndefined();
});

test("an approval ends with its conditions, after a day, and when the clock is set back", () => {
  expect(useOf(approval, step, "changed", 2000)).toBeUndefined();
  for (const now of [1001 + 86_400_000, 999]) expect(useOf(approval, step, "same", now)).toBeUndefined();
});
