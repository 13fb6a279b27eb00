import { expect, test } from "bun:test";
import { existsSync } from "node:fs";
import { basename } from "node:path";
import { Process, processesWith, REPOSITORY, run } from "../lab/processes.ts";

test("the demo deploys, uses a builder, fails a build, prints an environment that works, and cleans up", async () => {
  const demo = new Process([process.execPath, "tests/demo/main.ts", "--keep"], { cwd: REPOSITORY, env: process.env });
  try {
    // Step by step, because the deadline of one wait is too short for the whole demo on a busy machine.
    for (const step of ["HOST", "4 completed", "only a switch", "1 failed", "Rolled back", "Press Ctrl-C"])
      await demo.prints(step);
    expect(demo.stdout).toMatch(
      /4 completed[\s\S]*unknown directive[\s\S]*1 failed[\s\S]*Rolled back[\s\S]*1 failed, 3 skipped/,
    );
    expect(demo.stdout).toMatch(/evaluating pi1 on the builder[\s\S]*compiling the sensor driver/);
    const script = demo.stdout.match(/^ {2}(export|hd-deploy) .*/gm).join("\n");
    expect(await run(["sh", "-ec", script], { env: { PATH: process.env.PATH } })).toContain("4 completed");
  } finally {
    await demo.stop("SIGINT");
  }
  const dir = /\/\S*hd-lab-\w+/.exec(demo.stdout)[0];
  expect([demo.code, existsSync(dir), processesWith(`LAB_ID=${basename(dir)}`)]).toEqual([0, false, []]);
});
