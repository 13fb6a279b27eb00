import { describe, expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { until } from "../lab/wait.ts";

const SWITCH = { action: "switch", revision: "master" };

describe("a client that knows only the base protocol", () => {
  test.each(["ng", "bash"])("gets each action done with the %s nixos-rebuild", async (flavour) => {
    await using lab = await Lab.start({
      web1: { flags: { activation: "nixos-rebuild" }, env: { LAB_REBUILD_FLAVOUR: flavour } },
    });
    const [peer, host] = [await lab.peer(), lab.hosts.web1];
    const expected = {
      "dry-activate": { running: "first", profile: "first", boot: "first" },
      test: { running: "test", profile: "first", boot: "first" },
      boot: { running: "test", profile: "boot", boot: "boot" },
      switch: { running: "switch", profile: "switch", boot: "switch" },
    };
    for (const [action, notes] of Object.entries(expected)) {
      const commit = await lab.repo.commit({ note: action });
      const call = await peer.send("deploy.test.web1", { action, revision: "master" });
      const final = await call.final();
      expect(final).toMatchObject({ hostname: "web1", status: "completed", error: null, commit, rolled_back: false });
      expect(final).toMatchObject({
        system: host.running,
        generation: host.generation,
        changed: action !== "dry-activate",
      });
      expect(call.statuses()).toEqual(["accepted", "started", "completed"]);
      for (const reply of call.replies) expect(reply).toContainKeys(["hostname", "status", "error", "message"]);
      expect(host.notes).toEqual(notes);
      if (action === "dry-activate") expect(final.message).toContain("would restart the following units: app.service");
    }
  });

  test("discovers hosts, and reaches them by name, role and tier", async () => {
    await using lab = await Lab.start({
      ns1: { tier: "prod", role: "dns" },
      db1: { tier: "prod" },
      web1: { role: "dns" },
    });
    const peer = await lab.peer();
    const { replies } = await peer.send("deploy.discover", {});
    await until(() => replies.length === 3);
    const byName = Object.fromEntries(replies.map((host) => [host.hostname, host]));
    expect(byName.ns1).toMatchObject({
      tier: "prod",
      role: "dns",
      deploy_subjects: ["deploy.prod.ns1", "deploy.prod.all", "deploy.prod.role.dns"],
    });
    expect(byName.db1).toMatchObject({ role: null, deploy_subjects: ["deploy.prod.db1", "deploy.prod.all"] });

    expect((await peer.ask("deploy.prod.role.dns", SWITCH)).hostname).toBe("ns1");
    const all = await peer.send("deploy.prod.all", SWITCH);
    await until(() => all.finals().length === 2);
    expect(lab.hosts.ns1.actions).toEqual(["build", "build"]);
    expect(lab.hosts.db1.actions).toEqual(["build"]);
    expect(lab.hosts.web1.actions).toEqual([]);
  });

  test("is refused while a job runs, and served the moment that it ends", async () => {
    await using lab = await Lab.start();
    const [peer, gate] = [await lab.peer(), lab.gate()];
    await lab.repo.commit({ build: gate.script });
    const first = await peer.send("deploy.test.web1", SWITCH);
    await gate.reached();
    const second = await peer.send("deploy.test.web1", SWITCH);
    expect(await second.final()).toMatchObject({ status: "rejected", error: "already_running" });
    expect(second.statuses()).toEqual(["rejected"]);
    gate.open();
    expect((await first.final()).status).toBe("completed");
    expect((await peer.ask("deploy.test.web1", SWITCH)).status).toBe("completed");
  });

  test("runs a request once, whether subjects overlap or it is sent again", async () => {
    await using lab = await Lab.start();
    const peer = await lab.peer();
    const call = await peer.send("deploy.test.web1", SWITCH);
    peer.publish("deploy.test.all", call.request);
    await call.final();
    await lab.hosts.web1.restart();
    expect(call.statuses()).toEqual(["accepted", "started", "completed"]);
    peer.publish("deploy.test.web1", call.request);
    await until(() => call.finals().length === 2);
    expect(call.finals()[1]).toEqual(call.finals()[0]);
    expect(lab.hosts.web1.actions).toEqual(["build"]);
  });

  test("gets a fresh deploy each time if it reuses one reply subject", async () => {
    await using lab = await Lab.start();
    const peer = await lab.peer();
    for (const note of ["one", "two"]) {
      const commit = await lab.repo.commit({ note });
      expect(await peer.ask("deploy.test.web1", { ...SWITCH, reply_to: "deploy.responses.me" })).toMatchObject({
        commit,
      });
      expect(lab.hosts.web1.notes.running).toBe(note);
    }
  });
});

describe("a listener that knows only the base protocol", () => {
  test("is waited for without heartbeats, and never asked what it cannot answer", async () => {
    await using lab = await Lab.start({});
    const requests = await (await lab.peer("listener")).impersonate(
      { hostname: "old1", tier: "test" },
      async (_, reply) => {
        reply("started");
        await Bun.sleep(1500);
        reply("completed", { message: "Done", unheard_of: 1, generation: "not ours" });
      },
    );
    const done = await lab.cli(["deploy.test.all", "--json", "--silence-timeout", "300ms"]);
    expect(done.json).toMatchObject({
      ok: true,
      hosts: [{ hostname: "old1", status: "completed", error: null, message: "Done" }],
      missing: [],
    });
    expect(requests).toMatchObject([SWITCH]);
    expect(requests[0].reply_to).toStartWith(`deploy.responses.${lab.nats.publicKeys.get("admin")}.`);
  });

  test("has its unknown error codes shown, and is not sent an option that it would ignore", async () => {
    await using lab = await Lab.start({});
    const requests = await (await lab.peer("listener")).impersonate({ hostname: "old1", tier: "test" }, (_, reply) =>
      reply("failed", { error: "moon_phase", message: "Not tonight" }),
    );
    const verbose = await lab.cli(["deploy.test.all", "--verbose"]);
    expect([verbose.code, requests]).toEqual([2, []]);
    expect(verbose.stderr).toContain("old1 is too old for --verbose");
    const failed = await lab.cli(["deploy.test.all"]);
    expect(failed.code).toBe(1);
    expect(failed.stdout).toMatch(/old1 {2}moon_phase\n +Not tonight/);
  });
});

test("a tenant's prefixed subjects work for both clients", async () => {
  const discover = { "discover-subject": "lab.deploy.discover" };
  const flags = {
    ...discover,
    "deploy-subject": ["lab.deploy.<tier>.<hostname>", "lab.deploy.<tier>.all", "lab.deploy.<tier>.role.<role>"],
  };
  await using lab = await Lab.start({ web1: { flags } }, { root: "lab.deploy" });
  const env = { HOMELAB_DEPLOY_DISCOVER_SUBJECT: "lab.deploy.discover" };
  for (const target of [["lab.deploy.test.all"], ["deploy", "web1"], ["deploy", "--tier", "test", "--all"]]) {
    expect((await lab.cli([...target, "--json"], env)).json).toMatchObject({ ok: true, hosts: [{ hostname: "web1" }] });
  }
  const result = await (await lab.mcp([], env)).callTool({ name: "deploy", arguments: { hostname: "web1" } });
  expect(result.structuredContent.ok).toBe(true);
});
