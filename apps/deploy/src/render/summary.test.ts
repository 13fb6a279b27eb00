import { expect, test } from "bun:test";
import { reportOf } from "@homelab-deploy/fleet";
import { formatResults } from "./summary.ts";

const failure = (fields) => {
  const response = { hostname: "web1", status: "failed", error: "build_failed", message: "It broke.", ...fields };
  return Bun.stripANSI(formatResults(reportOf([response]), 80));
};

test.each([
  ["build", "build_failed (in build)"],
  ["plan", "dry activation failed"],
  ["activate", "activation failed"],
  ["verify", "activation failed"],
  ["commit", "boot setup failed"],
  [undefined, "build_failed"],
])("build_failed in the phase %p reads %p", (phase, words) => {
  expect(failure({ phase }).split("\n")[0]).toBe(`✖ web1  ${words}`);
});

test.each([
  [{ phase: "build", changed: false }, 1],
  [{ phase: "download", changed: false, error: "download_failed" }, 1],
  [{ phase: "build", changed: false, error: "timeout", message: "It was stopped. Nothing has changed." }, 1],
  // The links are back, but services have been stopped and started.
  [{ phase: "activate", changed: false, rolled_back: true }, 0],
  // A listener of the base protocol may have failed anywhere.
  [{}, 0],
])("a failure with %j says %d times that nothing has changed", (fields, times) => {
  expect(failure(fields).split("Nothing has changed").length - 1).toBe(times);
});
