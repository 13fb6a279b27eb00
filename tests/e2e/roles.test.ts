import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { CHECKED } from "../lab/scenes.ts";

const running = (lab) => Object.values(lab.hosts).map((host) => host.notes.running);

test("--one-per-role makes no role worse that has an ill host, however often it runs, and mends that host first", async () => {
  const dns = { role: "dns", flags: CHECKED };
  await using lab = await Lab.start({ a: dns, b: dns, p: { ...dns, tier: "prod" } });
  const rollOut = async (...args) =>
    (await lab.cli([...args, "--one-per-role", "--max-failures", "1", "--no-rollback", "--json"])).json;
  await lab.repo.commit({ note: "bad" });
  for (const _ of [1, 2]) expect(await rollOut("deploy.test.all")).toMatchObject({ ok: false, skipped: ["b"] });
  // The ill host need not be among the targets, nor may a sound canary go before it.
  await lab.repo.commit({ note: "sound" });
  for (const args of [
    ["deploy", "b"],
    ["deploy.test.all", "--canary", "b"],
  ])
    expect(await rollOut(...args)).toMatchObject({
      ok: false,
      hosts: [],
      error: expect.stringContaining("changing one: a"),
    });
  expect(running(lab)).toEqual(["bad", "first", "first"]);
  expect((await rollOut("deploy.prod.p")).ok).toBe(true);
  expect((await rollOut("deploy.test.all")).ok).toBe(true);

  // Nothing of ours has failed on b, which has only fallen ill.
  await lab.hosts.b.rebuildByHand("switch", await lab.repo.commit({ note: "bad by hand" }));
  await lab.repo.commit({ note: "mended" });
  const mended = await lab.cli(["deploy.test.all", "--one-per-role"]);
  expect([mended.code, mended.stdout]).toEqual([0, expect.stringMatching(/Wave 1 of 2: b\n.*Wave 2 of 2: a\n/s)]);

  // Nobody knows yet how an activation will end.
  const gate = lab.gate();
  await lab.repo.commit({ note: "slow", hosts: { a: { activate: gate.script } } });
  const slow = lab.deploy("a");
  await gate.reached();
  expect(await rollOut("deploy", "b")).toMatchObject({ ok: false, skipped: ["b"] });
  gate.open();
  await slow;
});
