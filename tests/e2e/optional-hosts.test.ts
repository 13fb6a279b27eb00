import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";

const INVENTORY = JSON.stringify({ laptop: { tier: "test", optional: true }, web1: { tier: "test" } });

test("an optional host that is away is a warning, unless nothing else was asked", async () => {
  await using lab = await Lab.start();
  const cli = (...args) => lab.cli([...args, "--json", "--inventory", lab.write("hosts.json", INVENTORY)]);
  const plain = await cli("deploy.test.all");
  expect(plain.json).toMatchObject({ ok: true, missing: ["laptop"], warnings: [expect.stringContaining("optional")] });
  const commands = ["deploy.test.all --canary 1", "deploy.test.all --batch 1 --dry-run", "status", "hosts", "doctor"];
  for (const command of commands) {
    const done = await cli(...command.split(" "));
    expect([command, done.code, done.output]).toEqual([command, 0, expect.stringContaining("laptop")]);
  }
  expect((await cli("deploy", "laptop")).code).toBe(1);
});

test("it may go away in a rollout too, but not in its activation, which may be what has cut it off", async () => {
  await using lab = await Lab.start();
  const inventory = lab.write("hosts.json", INVENTORY);
  let silentFrom = "";
  const announcement = { hostname: "laptop", tier: "test", features: ["progress", "rollout"] };
  await (await lab.peer("anything")).impersonate(announcement, ({ action, hosts }, reply) => {
    if (hosts?.includes("laptop") === false || action === "result") return;
    if (action === silentFrom) reply("progress", { phase: action });
    else reply("completed", { resolutions: [{ revision: "master", commit: lab.first, problem: null }] });
  });
  const rollOut = async (step) => {
    silentFrom = step;
    const args = ["--canary", "1", "--inventory", inventory, "--silence-timeout", "8s", "--json"];
    const { ok, hosts, missing } = (await lab.cli(["deploy.test.all", ...args])).json;
    return [ok, hosts.map(({ hostname }) => hostname), missing];
  };
  // By its name it would be the canary, whose absence stops a rollout.
  expect(await rollOut("build")).toEqual([true, ["web1"], ["laptop"]]);
  expect(await rollOut("activate")).toEqual([false, ["web1"], ["laptop"]]);
});
