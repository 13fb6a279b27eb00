import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { holds, trickyText } from "../../../tests/lab/properties.ts";
import { cleanLine, cleanText, decodeFile, formatDuration, nearest } from "./index.ts";

test("a clean line has no control or format character, and a bounded length", () => {
  holds(
    fc.property(trickyText, (text) => {
      expect(cleanLine(text, 8)).toMatch(/^[^\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]{0,8}$/u);
    }),
  );
});

test.each([
  ["\x1b[31;1merror:\x1b[0m no", "error: no"],
  ["fetching 'git+https://ci:p@ss@host/x?rev=1'", "fetching 'git+https://***@host/x?rev=1'"],
  ["https://ghp_token@github.com/a", "https://***@github.com/a"],
  ["ssh://git@host/a ssh://git:pw@host/a", "ssh://git@host/a ssh://***@host/a"],
  ["https://host/a?private_token=abc&dir=b", "https://host/a?private_token=***&dir=b"],
  [`seed SU${"A".repeat(56)}`, "seed [seed]"],
])("cleaning %j", (text, expected) => expect(cleanText(text)).toBe(expected));

test("a file reads the same in every common encoding", () => {
  const text = 'a = "é"\r\nb = 2\r\n';
  const forms = [text, `\uFEFF${text}`].flatMap((each) => [
    Buffer.from(each),
    Buffer.from(each, "utf16le"),
    Buffer.from(each, "utf16le").swap16(),
  ]);
  for (const bytes of forms) expect(decodeFile(bytes)).toBe('a = "é"\nb = 2\n');
});

test("only a close word is suggested", () => {
  expect(
    ["tset", "SWITCH", "dry", "reinstall"].map((word) => nearest(word, ["switch", "test", "dry-activate"])),
  ).toEqual(["test", "switch", "dry-activate", undefined]);
});

test("durations read as people say them", () => {
  expect([250, 9990, 90_000, 600_000, 5_400_000, 3e8].map(formatDuration)).toEqual([
    "0.3s",
    "10s",
    "1m30s",
    "10m",
    "1h30m",
    "3d",
  ]);
});
