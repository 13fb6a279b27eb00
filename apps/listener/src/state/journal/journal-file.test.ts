import { expect, test } from "bun:test";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { Sandbox } from "../../../../../tests/lab/sandbox.ts";
import { JournalFile, MAX_JOURNAL_BYTES } from "./journal-file.ts";
import { replay } from "./past.ts";

const links = (n) => ({ running: `/système-${n}`, profile: `/système-${n}`, generation: n, newest: n, bootId: "b" });
const found = (n) => ({ type: "found", at: n, now: links(n) });

test("a last line that is torn anywhere costs no earlier entry, and no later one", async () => {
  await using lab = new Sandbox();
  const file = new JournalFile(lab.path("journal"));
  for (const n of [1, 2]) file.append(found(n), false);
  const whole = readFileSync(file.path);
  for (let length = whole.indexOf("\n") + 1; length < whole.length - 1; length++) {
    // Some file systems fill the rest with zeros.
    writeFileSync(file.path, Buffer.concat([whole.subarray(0, length), Buffer.alloc(length % 2 ? 9 : 0)]));
    file.append(found(3), false);
    expect(file.read()).toEqual([found(1), found(3)]);
  }
});

test("the file stays bounded, and still knows a change that thousands of jobs have followed", async () => {
  await using lab = new Sandbox();
  const file = new JournalFile(lab.path("journal"));
  const reply = { status: "completed", error: null, message: "é".repeat(200) };
  for (const n of [1, 2]) file.append(found(n), false);
  for (let n = 0; n < 2000; n++) file.append({ type: "end", at: n, job: `j${n}`, created: n, reply }, false);
  expect(statSync(file.path).size).toBeLessThan(MAX_JOURNAL_BYTES + 2000);
  expect(replay(file.read()).moves).toEqual([{ job: null, from: links(1), to: links(2) }]);
  expect(file.read().at(-1).job).toBe("j1999");
});
