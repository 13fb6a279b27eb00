import { expect, test } from "bun:test";
import { attemptOf } from "./attempt.ts";
import { isDue, newBranch, tipState, withAttempt, withStart, withTip } from "./decide.ts";

const [a, b] = ["a".repeat(40), "b".repeat(40)];
const own = { follows: "main", request: { action: "activate", mode: "switch", revision: "main", commit: a } };
const asked = (action: string, revision: string) => ({ request: { action, revision } });
const COMPLETED = { status: "completed", error: null, commit: a };
const failed = (error: string, phase: string, more = {}) => ({ status: "failed", error, phase, commit: a, ...more });
const after = (branch, record, summary) => {
  const attempt = attemptOf(record, summary, "main");
  return attempt ? withAttempt(branch, attempt) : branch;
};
const started = withStart(withTip(newBranch("main"), a), a);

test.each([
  [failed("repository_unreachable", "resolve", { status: "rejected", commit: null }), "retrying"],
  [failed("build_failed", "build"), "retrying"],
  [failed("download_failed", "download"), "retrying"],
  [failed("interrupted", "build"), "retrying"],
  [failed("already_running", "prepare"), "retrying"],
  [failed("interrupted", "build", { rolled_back: true }), "failed"],
  [failed("interrupted", "activate"), "failed"],
  [failed("build_failed", "activate"), "failed"],
  [failed("cancelled", "build"), "failed"],
  [failed("ref_not_allowed", "resolve", { status: "rejected", commit: null }), "failed"],
  [failed("a_later_code", "verify"), "failed"],
  [COMPLETED, "handled"],
])("its own job, after %j, leaves the tip %s", (summary, state) => {
  expect(tipState(after(started, own, summary))).toBe(state);
});

test.each([
  [asked("switch", "main"), COMPLETED, "handled"],
  [asked("boot", a.slice(0, 8)), COMPLETED, "handled"],
  [asked("test", a), COMPLETED, "pending"],
  [asked("switch", "feature"), COMPLETED, "pending"],
  [asked("dry-activate", "main"), COMPLETED, "pending"],
  [asked("build", "main"), COMPLETED, "pending"],
  [asked("switch", "main"), failed("build_failed", "build"), "pending"],
  [asked("switch", "feature"), failed("cancelled", "build"), "pending"],
  [asked("test", "feature"), failed("health_check_failed", "verify"), "failed"],
])("a new tip that %j has ended with %j is %s", (record, summary, state) => {
  expect(tipState(withTip(after(withTip(newBranch("main"), b), record, summary), a))).toBe(state);
});

test("an earlier tip is new again, unless it has failed and nobody has deployed it since", () => {
  const awayAndBack = (branch) => tipState(withTip(withTip(branch, b), a));
  const ill = after(started, own, failed("health_check_failed", "verify"));
  const mended = after(ill, asked("switch", "main"), COMPLETED);
  expect([after(started, own, COMPLETED), ill, mended].map(awayAndBack)).toEqual(["pending", "failed", "pending"]);
});

test("the looks between tries double up to a limit, and a new tip does not wait", () => {
  let branch = started;
  const waits = Array.from({ length: 6 }, () => {
    branch = after(withStart(branch, a), own, failed("build_failed", "build"));
    return Array.from({ length: 20 }, (_, looks) => isDue(branch, looks)).indexOf(true);
  });
  expect([waits, isDue(withTip(branch, b), 0)]).toEqual([[1, 2, 4, 8, 12, 12], true]);
});
