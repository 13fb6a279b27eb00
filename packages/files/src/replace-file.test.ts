import { expect, test } from "bun:test";
import { mkdirSync, mkdtempDisposableSync, readdirSync, readFileSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { replaceFile } from "./replace-file.ts";

test("a file is replaced with the mode asked for, and nothing is left beside it, not even after a failure", () => {
  using dir = mkdtempDisposableSync(join(tmpdir(), "replace-file-"));
  const [file, taken] = [join(dir.path, "file"), join(dir.path, "taken")];
  replaceFile(file, "old", { flush: "content" });
  expect(statSync(file).mode & 0o777).toBe(0o666 & ~process.umask());
  replaceFile(file, "new", { mode: 0o600, flush: "content and name" });
  expect([readFileSync(file, "utf8"), statSync(file).mode & 0o777]).toEqual(["new", 0o600]);

  mkdirSync(taken);
  expect(() => replaceFile(taken, "new", { flush: "nothing" })).toThrow("EISDIR");
  expect(readdirSync(dir.path).sort()).toEqual(["file", "taken"]);
});
