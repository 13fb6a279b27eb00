import { expect, test } from "bun:test";
import { classifyPush } from "./repeats.ts";

const HANDLED = [
  { commit: "older", id: "1" },
  { commit: "latest", id: "2" },
];
const classify = (push, tip) => classifyPush({ hook: "", attempts: 0, ...push }, HANDLED, tip);

test("the latest push again is a redelivery, wherever the branch is", () => {
  for (const tip of ["latest", "fresh", undefined])
    expect(classify({ commit: "latest" }, tip)).toEqual({ kind: "redelivery", earlier: HANDLED[1] });
});

test("an older push is new only where a force push has made it the tip", () => {
  const kinds = ["older", "latest", undefined].map((tip) => classify({ commit: "older" }, tip).kind);
  expect(kinds).toEqual(["new", "outdated", "unknown"]);
});

test("an unseen commit, a request from CI and a retry are no repeats", () => {
  for (const push of [{ commit: "fresh" }, { commit: "older", requested: true }, { commit: "latest", id: "3" }])
    expect(classify(push, "latest")).toEqual({ kind: "new" });
});
