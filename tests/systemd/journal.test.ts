import { expect, test } from "bun:test";
import { binary, Process } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

const says = (words, then = "exit 1", more = { Type: "oneshot" }) =>
  simpleService(`/bin/sh -c 'echo ${words}; ${then}'`, more);
const UNITS = {
  "app.service": says("app is up", "touch /run/app.in; exec tail -f /run/app.in", {}),
  "vault.service": says("the password is hunter2", "exec sleep infinity", {}),
  "backup.service": says("no tape"),
};
const BROKEN = { "db.service": says("db cannot open its files"), "web.service": says("web has no certificate") };
const SCRIPT_FAILS = `echo "Activation script snippet 'etc' failed (1)"; exit 2`;

describeUnless(CANNOT_BOOT, "services can be looked at without a shell", () => {
  test("a test host lists its units, serves their journals during a deploy too, and quotes each ill one", async () => {
    const listener = { healthTimeout: 1 };
    await using site = await Site.start({ listener, units: UNITS });
    const cli = (...args) => site.spawn([args[0], "deploy.test.web1", ...args.slice(1)]).exited;
    const { units } = (await cli("units", "--json")).json.hosts[0];
    expect(units[0]).toMatchObject({
      name: "backup.service",
      state: "failed",
      failed: true,
      age_ms: expect.any(Number),
    });
    expect(units).toContainEqual(expect.objectContaining({ name: "app.service", detail: "running", restarts: 0 }));
    const failed = (await cli("units", "--failed")).stdout;
    expect([/failed .* backup.service/.test(failed), failed.includes("app.service")]).toEqual([true, false]);
    expect((await cli("logs", "--unit", "ap")).stdout).toContain("Did you mean app?");
    expect((await cli("logs", "--unit", "system.slice")).stdout).toContain("group of units");
    expect((await cli("logs", "--unit", "app", "--since", "1h")).stdout).toMatch(/^web1 \| \S+Z sh: app is up$/m);

    const gate = site.gate();
    await site.commit({ listener, units: { ...UNITS, ...BROKEN }, activate: gate.script });
    const deploying = site.deploy();
    await gate.reached();
    const following = site.spawn(["logs", "deploy.test.web1", "--unit", "app", "-n", "1", "--follow"]);
    await following.prints("app is up");
    for (const word of ["one", "two"]) {
      await site.web1.sh(`printf '\\033[31m${word}\\n' >> /run/app.in`);
      await following.prints(`: ${word}\n`);
    }
    expect([(await following.stop("SIGINT")).code, following.stdout.split("\n").length]).toEqual([0, 4]);
    gate.open();
    const { message, rolled_back } = await deploying;
    expect(rolled_back).toBe(true);
    expect(message).toContain("db.service:\n  db cannot open its files\n");
    expect(message).toContain("web.service:\n  web has no certificate\n");
    expect(message).not.toMatch(/no tape|Main PID|Loaded:/);

    const calls = [
      ["units", { failed: true }],
      ["logs", { hostname: "web1", unit: "backup" }],
      ["health", {}],
    ];
    const input = calls.map(
      ([name, args], id) =>
        `${JSON.stringify({ jsonrpc: "2.0", id, method: "tools/call", params: { name, arguments: args } })}\n`,
    );
    const flags = [
      "--nats-url",
      site.natsUrl,
      "--nkey-file",
      site.nats.key("mcp"),
      "--connect-timeout",
      "20s",
      "--discover-timeout",
      "5s",
    ];
    const mcp = await new Process([...site.hub.inNetwork, binary("hd-mcp"), ...flags], {
      env: site.env,
      input: input.join(""),
    }).exited;
    for (const words of ["> backup.service: failed", "sh: no tape", "systemd units, none has newly failed"])
      expect(mcp.stdout).toContain(words);
  });

  test("a prod host serves and quotes only the journals that it is told to", async () => {
    const listener = { tier: "prod", healthTimeout: 1, journalUnits: ["ap*", "db.service"] };
    await using site = await Site.start({ listener, units: UNITS });
    const cli = (...args) => site.spawn([args[0], "deploy.prod.web1", ...args.slice(1)]).exited;
    await until(async () => (await cli("logs", "--unit", "app")).stdout.includes("app is up"));
    const refused = await cli("logs", "--unit", "vault");
    expect([refused.code, refused.stdout]).toEqual([1, expect.stringContaining("--journal-unit")]);
    await site.commit({ listener, units: { ...UNITS, ...BROKEN } });
    const { stdout } = await cli("deploy", "--json");
    expect([stdout.includes("db cannot open"), stdout.includes("no certificate")]).toEqual([true, false]);

    const silent = { tier: "prod", healthTimeout: 1 };
    await site.commit({ listener: silent, units: UNITS });
    await cli("deploy");
    await site.commit({ listener: silent, units: { ...UNITS, ...BROKEN } });
    expect((await cli("deploy", "--json")).stdout).not.toMatch(/cannot open|no certificate/);
    await site.commit({ listener: silent, units: { ...UNITS, ...BROKEN }, activate: SCRIPT_FAILS });
    const { message } = (await cli("deploy", "--json")).json.hosts[0];
    expect([/snippet 'etc' failed/.test(message), /cannot open|no certificate/.test(message)]).toEqual([true, false]);
    expect((await cli("logs", "--unit", "app", "--json")).json.hosts[0].error).toBe("unauthorized");
  });
});
