import { expect, test } from "bun:test";
import { explainBuild } from "./explain.ts";

test("newer Nix puts the cause below its trace", () => {
  const output = [
    "error:",
    "       … while calling the 'head' builtin",
    "         at /nix/store/x-source/lib/attrsets.nix:1:1:",
    "       (stack trace truncated; use '--show-trace' to show the full trace)",
    "       error: undefined variable 'pkgz'",
    "       at /nix/store/y-source/web1.nix:4:3:",
    "Command 'nix build' returned non-zero exit status 1.",
  ];
  expect(explainBuild(output)).toEqual(["error: undefined variable 'pkgz'", "  at /nix/store/y-source/web1.nix:4:3:"]);
});

test.each([
  [["error: 1 dependencies of derivation '/nix/store/b.drv' failed to build"]],
  [["error: Cannot build '/nix/store/b.drv'.", "       Reason: 1 dependency failed."]],
])("the builder that failed is shown, not the derivations that needed it", (consequence) => {
  const cause = ["error: builder for '/nix/store/a.drv' failed with exit code 1;", "       > cc: no input files"];
  expect(explainBuild(["building…", ...cause, ...consequence, ...consequence])).toEqual([
    cause[0],
    "  > cc: no input files",
  ]);
});

test("output without an error line gives its end", () => {
  expect(explainBuild(Array.from({ length: 50 }, (_, n) => `line ${n}`))).toEqual(
    Array.from({ length: 10 }, (_, n) => `line ${n + 40}`),
  );
});
