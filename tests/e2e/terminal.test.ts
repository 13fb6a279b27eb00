import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { inTerminal } from "../lab/terminal.ts";

test.each([40, 140])(
  "a terminal of %d columns shows one live line per host, then only the summary",
  async (columns) => {
    await using lab = await Lab.start({ web1: {}, web2: {} });
    const gate = lab.gate();
    await lab.repo.commit({ activate: `echo 'busy 日本語 ${"with a very long line ".repeat(10)}'; ${gate.script}` });
    const terminal = await inTerminal(lab, ["deploy.test.all"], { columns });
    const live = await terminal.shows(/web1 +activate +\d+s +busy.*…\n. web2 +activate +\d+s +busy.*…/);
    expect(live.split("\n")).toHaveLength(2);
    gate.open();
    const summary = await terminal.shows(/exit 0/);
    expect(summary).toMatch(/^✔ web1 {2}Switched to generation 2\s+\(commit/);
    expect(summary).not.toContain("busy");
    expect(await terminal.screen("-e")).toContain("\x1b[32m");
  },
);

test("NO_COLOR is honoured", async () => {
  await using lab = await Lab.start();
  const terminal = await inTerminal(lab, ["deploy.test.all"], { env: { NO_COLOR: "yes" } });
  await terminal.shows(/exit 0/);
  expect(await terminal.screen("-e")).not.toContain("\x1b[");
});
