import { expect, test } from "bun:test";
import { chmodSync, existsSync } from "node:fs";
import { Lab } from "../lab/lab.ts";

const troubles = (done) => done.json.findings.filter(({ level }) => level !== "ok");

test("doctor passes a sound fleet, tells which tiers a key reaches, and changes nothing", async () => {
  await using lab = await Lab.start({ web1: {}, ns1: { tier: "prod" } });
  const admin = await lab.cli(["doctor"]);
  expect([admin.code, admin.stdout]).toEqual([0, expect.stringContaining("may deploy to test and prod")]);
  for (const topic of ["version", "clock", "tools", "repository", "disk \\(store\\)"])
    expect(admin.stdout.match(new RegExp(`^  . ${topic}`, "gm"))).toHaveLength(2);
  const assistant = await lab.cli(["doctor", "--nkey-file", lab.nats.key("mcp")]);
  expect([assistant.code, assistant.stdout]).toEqual([0, expect.stringContaining("may deploy to test, not to prod")]);
  expect(Object.values(lab.hosts).flatMap((host) => host.jobDirs)).toEqual([]);
  expect(existsSync(lab.path("home/.local/state"))).toBe(false);
});

test("doctor names each fault with its remedy", async () => {
  await using lab = await Lab.start({
    web1: { flags: { "rebuild-command": "no-such-rebuild" } },
    web2: { stopped: true },
  });
  await lab.hosts.web2.start({ "trusted-key": lab.nats.publicKeys.get("mcp") });
  await (await lab.peer("listener")).impersonate(
    { hostname: "old", tier: "test", time: Date.now() + 3_600_000 },
    (_, reply) => reply("rejected", { error: "invalid_action" }),
  );
  await lab.repo.daemon.stop();
  chmodSync(lab.nats.key("admin"), 0o644);
  const done = await lab.cli(["doctor", "--json", "--inventory", lab.write("hosts.json", '{"nas": {"tier": "prod"}}')]);
  expect(done.code).toBe(1);
  expect(
    troubles(done)
      .filter(({ topic }) => !topic.startsWith("disk"))
      .map(({ hostname, topic, level }) => `${hostname} ${topic} ${level}`),
  ).toEqual([
    "null key warning",
    "nas listener error",
    "old version warning",
    "old clock error",
    "web1 tools error",
    "web1 repository error",
    "web2 unauthorized error",
  ]);
  for (const { message } of troubles(done)) expect(message).toContain("\n");

  await lab.nats.stop();
  const down = await lab.cli(["doctor", "--json"]);
  expect([down.code, troubles(down).at(-1).topic]).toEqual([3, "connection"]);
});
