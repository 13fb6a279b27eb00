import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { kill } from "../lab/processes.ts";
import { askedToReboot } from "../lab/scenes.ts";
import { inTerminal } from "../lab/terminal.ts";
import { until } from "../lab/wait.ts";

const THREE = { a: {}, b: {}, c: {} };
const running = (lab) => Object.values(lab.hosts).map((host) => host.notes.running);
const outcome = ({ code, json }) => [
  code,
  json.hosts.map((host) => `${host.hostname} ${host.error ?? host.status}`),
  json.skipped ?? [],
];
const rollOut = (lab, ...args) => lab.cli(["deploy.test.all", "--json", ...args]);

/** Scripts that mark where they begin and end. */
function tracer(lab, name) {
  const file = lab.path(name);
  return {
    script: (who) => `echo "+${who}" >> ${file}; sleep 0.4; echo "-${who}" >> ${file}`,
    marks: () => readFileSync(file, "utf8").trim().split("\n"),
  };
}

test("every host builds once, in turns, before any activates, and roles never activate together", async () => {
  await using lab = await Lab.start({ a: { role: "dns" }, b: { role: "dns" }, c: {} });
  const trace = tracer(lab, "trace");
  const hosts = Object.fromEntries(
    ["a", "b", "c"].map((name) => [name, { build: trace.script(`build ${name}`), activate: trace.script(name) }]),
  );
  await lab.repo.commit({ note: "new", hosts });
  expect(outcome(await rollOut(lab, "--one-per-role", "--max-builds", "1"))).toEqual([
    0,
    ["a completed", "b completed", "c completed"],
    [],
  ]);
  expect(trace.marks().slice(0, 6).join()).toBe("+build a,-build a,+build c,-build c,+build b,-build b");
  expect(trace.marks().slice(-2)).toEqual(["+b", "-b"]);
  expect(Object.values(lab.hosts).map((host) => [...host.actions, ...host.switches])).toEqual(
    Array(3).fill(["build", "test new", "boot new"]),
  );
});

test("one failed build means that no host activates", async () => {
  await using lab = await Lab.start(THREE);
  await lab.repo.commit({ hosts: { b: { build: "exit 1" } } });
  expect(outcome(await rollOut(lab, "--build-first", "--max-failures", "5"))).toEqual([
    1,
    ["b build_failed"],
    ["a", "c"],
  ]);
  expect(running(lab)).toEqual(["first", "first", "first"]);
});

test("failures stop the waves, as many as allowed, and --rollback-all returns the finished hosts", async () => {
  await using lab = await Lab.start(THREE);
  await lab.repo.commit({ note: "new", hosts: { b: { activate: "exit 2" } } });
  const undone = await rollOut(lab, "--batch", "1", "--rollback-all");
  expect(outcome(undone)).toEqual([1, ["a rollout_stopped", "b build_failed"], ["c"]]);
  expect(undone.json.hosts[0]).toMatchObject({
    status: "failed",
    rolled_back: true,
    system: lab.hosts.a.running,
    generation: 1,
  });
  expect(running(lab)).toEqual(["first", "first", "first"]);
  expect((await lab.cli(["history", "a", "--job", undone.json.id, "--json"])).json.hosts[0].jobs).toMatchObject([
    { status: "failed", rolled_back: true },
  ]);
  expect(outcome(await rollOut(lab, "--canary", "b", "--max-failures", "5"))).toEqual([
    1,
    ["b build_failed"],
    ["a", "c"],
  ]);
  expect(outcome(await rollOut(lab, "--batch", "34%"))).toEqual([1, ["a completed", "b build_failed"], ["c"]]);
  expect(outcome(await rollOut(lab, "--batch", "1", "--max-failures", "1"))).toEqual([
    1,
    ["a completed", "b build_failed", "c completed"],
    [],
  ]);
  expect(running(lab)).toEqual(["new", "first", "new"]);
});

test("a canary that falls ill while it soaks is rolled back, and nobody follows it", async () => {
  await using lab = await Lab.start({ a: { stopped: true }, b: {} });
  const once = lab.path("checked");
  await lab.hosts.a.start({
    "health-command": `grep -q first "$HOMELAB_DEPLOY_SYSTEM_ROOT/run/current-system/note" || mkdir ${once}`,
  });
  await lab.repo.commit({ note: "leaky" });
  const done = await rollOut(lab, "--canary", "1", "--soak", "200ms");
  expect(outcome(done)).toEqual([1, ["a health_check_failed"], ["b"]]);
  expect([done.json.hosts[0].rolled_back, running(lab)]).toEqual([true, ["first", "first"]]);
});

test("a client that slept through its lease neither trusts its canary nor undoes a later deploy", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  const sleepThrough = async (...later) => {
    await lab.repo.commit();
    const client = lab.spawn(["deploy.test.all", "--canary", "a", "--soak", "1s", "--lease-time", "1s"]);
    await client.prints("== Soaking");
    kill(client.pid, "SIGSTOP");
    await lab.repo.commit({ note: `later on ${later}` });
    await until(async () => (await lab.cli(later)).code === 0);
    kill(client.pid, "SIGCONT");
    return client.exited;
  };
  expect((await sleepThrough("deploy.test.a")).stdout).toMatch(/✖ a +not_activated[\s\S]*- b +skipped/);
  expect((await sleepThrough("deploy.test.b")).stdout).toMatch(/✖ b +reserved/);
  expect(running(lab)[1]).toBe("later on deploy.test.b");
});

test("a host that is left broken spares the rest of its role, and --rollback-all returns it", async () => {
  await using lab = await Lab.start({ a: { role: "dns" }, b: { role: "dns" } });
  await lab.repo.commit({ note: "bad", activate: "exit 2" });
  expect(outcome(await rollOut(lab, "--one-per-role", "--no-rollback", "--rollback-all"))).toEqual([
    1,
    ["a build_failed"],
    ["b"],
  ]);
  expect(running(lab)).toEqual(["first", "first"]);
  expect(outcome(await rollOut(lab, "--one-per-role", "--no-rollback", "--max-failures", "1"))).toEqual([
    1,
    ["a build_failed"],
    ["b"],
  ]);
  expect(running(lab)).toEqual(["bad", "first"]);
});

test("a soak that is cancelled is no success", async () => {
  await using lab = await Lab.start({ a: {} });
  const client = await lab.mcp();
  const call = async (name, input) => (await client.callTool({ name, arguments: input })).structuredContent;
  const { job_id } = await call("deploy", { all: true, canary: 1, soak: "10m", wait_seconds: 0 });
  await lab.hosts.a.logs("finished", 2);
  expect((await call("deploy_status", { job_id, hostname: "a" })).ok).toBe(false);
  await call("cancel", { all: true, job_id });
  expect(await until(async () => (await call("deploy_status", { job_id })).error)).toContain(
    "before its canaries had passed",
  );
});

test("one commit serves the whole rollout, a second admin is told who holds it, and the view shows the waves", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  const gate = lab.gate();
  const commit = await lab.repo.commit({ note: "meant", hosts: { a: { activate: gate.script } } });
  const terminal = await inTerminal(lab, ["deploy.test.all", "--canary", "1"], { env: { USER: "admin1" } });
  await terminal.shows(/^Rollout \S+\nWave 1 of 2 \(canary\)\n. a +wave 1 +activate .*\n· b +wave 2 +built/);
  await lab.repo.commit({ note: "pushed meanwhile" });
  await lab.hosts.b.restart();
  for (const args of [["--batch", "1"], []]) {
    const { hosts } = (await lab.cli(["deploy.test.b", "--json", ...args])).json;
    expect(hosts).toMatchObject([
      { error: "reserved", message: expect.stringMatching(/^Reserved by admin1@.* since \d{4}-.*a rollout of master/) },
    ]);
  }
  gate.open();
  await terminal.shows(/exit 0/);
  expect(running(lab)).toEqual(["meant", "meant"]);
  expect((await lab.cli(["status", "--json"])).json.hosts).toMatchObject(
    Array(2).fill({ commit, ref: "refs/heads/master", lease: null }),
  );
});

test.each(["SIGKILL", "SIGINT"])(
  "after %s no host is half done, the hosts come free, and the same command carries on",
  async (signal) => {
    await using lab = await Lab.start({ a: {}, b: {} });
    const gate = lab.gate();
    await lab.repo.commit({ note: "new", hosts: { a: { activate: gate.script } } });
    const args = ["deploy.test.all", "--batch", "1", "--lease-time", signal === "SIGKILL" ? "3s" : "10m", "--json"];
    const client = lab.spawn(args);
    await gate.reached();
    await client.stop(signal);
    if (signal === "SIGINT")
      expect([client.code, client.json]).toMatchObject([130, { ok: false, hosts: [], running: ["a"], skipped: ["b"] }]);
    gate.open();
    await until(async () => (await lab.cli(["status", "--json"])).json.hosts.every((host) => !host.lease && !host.job));
    expect(running(lab)).toEqual(["new", "first"]);
    expect((await lab.cli(args)).json).toMatchObject({ ok: true, hosts: [{ changed: false }, { changed: true }] });
  },
);

test("--exclude spares a host however the target is named, and a typo in it spares all", async () => {
  await using lab = await Lab.start(THREE);
  for (const target of [["deploy.test.all"], ["deploy", "--tier", "test", "--all"], ["deploy", "*", "--batch", "1"]]) {
    expect(outcome(await lab.cli([...target, "--exclude", "b", "--json"]))).toEqual([
      0,
      ["a completed", "c completed"],
      [],
    ]);
  }
  expect((await rollOut(lab, "--exclude", "bb")).json.error).toContain("Did you mean b?");
  expect(lab.hosts.b.jobDirs).toEqual([]);
});

test("an offline host keeps a rollout from starting, unless it may be skipped", async () => {
  await using lab = await Lab.start({ a: {} });
  const inventory = ["--inventory", lab.write("hosts.json", '{"nas": {"tier": "test"}}')];
  expect(outcome(await rollOut(lab, ...inventory, "--build-first"))).toEqual([1, [], ["a"]]);
  for (const args of [["--build-first"], []]) {
    const done = await rollOut(lab, ...inventory, "--skip-offline", ...args);
    expect([...outcome(done), done.json.missing]).toEqual([0, ["a completed"], [], ["nas"]]);
  }
});

test("the config sets defaults by tier and alias, and --dry-run shows them with nothing but discovery", async () => {
  await using lab = await Lab.start({
    web1: {},
    web2: {},
    ns1: { tier: "prod" },
    ns2: { tier: "prod" },
    ns3: { tier: "prod" },
  });
  lab.write(
    "home/.config/homelab-deploy/config.toml",
    '[tiers.prod]\ncanary = 1\nsoak = "2m"\n[aliases.dns]\ntargets = "deploy.prod.all"\nbatch = 1\n',
  );
  await lab.cli(["hosts", "--discover-timeout", "15"]);
  const subjects = new Set();
  await (await lab.peer("anything")).listen(
    "deploy.>",
    (_, raw) => raw.subject.includes("responses") || subjects.add(raw.subject),
  );
  const waves = async (...args) =>
    (await lab.cli([...args, "--dry-run", "--json"])).json.waves.map((wave) => wave.hostnames.join());
  expect(await waves("deploy.test.all")).toEqual(["web1,web2"]);
  expect(await waves("deploy", "ns*")).toEqual(["ns1", "ns2,ns3"]);
  expect(await waves("dns")).toEqual(["ns1", "ns2", "ns3"]);
  expect(await waves("dns", "--canary", "0", "--batch", "2")).toEqual(["ns1,ns2", "ns3"]);
  expect((await lab.cli(["deploy.prod.all", "--dry-run"])).stdout).toContain(
    "Wave 1 (canary): ns1\nSoak for 2m\nWave 2: ns2, ns3\n",
  );
  expect([...subjects]).toEqual(["deploy.discover"]);
});

test("what a host or the options cannot do is named before anything starts", async () => {
  await using lab = await Lab.start({ a: {} });
  const cases = [
    [["--reboot"], "needs a --reboot-command"],
    [["--reboot", "if-neded"], "Did you mean if-needed?"],
    [["--reboot", "--action", "test"], "would boot the old system"],
    [["--soak", "1m"], "Add --canary"],
    [["--canary", "nobody"], "not among the hosts"],
    [["--batch", "0"], "must be a number of hosts"],
  ];
  for (const [args, words] of cases) {
    const done = await rollOut(lab, ...args);
    expect([done.code, done.json.error]).toEqual([2, expect.stringContaining(words)]);
  }
  const requests = await (await lab.peer("listener")).impersonate({ hostname: "old", tier: "test" });
  expect((await rollOut(lab, "--canary", "1")).json.error).toContain("old is too old for a rollout");
  expect([requests, lab.hosts.a.jobDirs]).toEqual([[], []]);
});

test("a lock freezes a tier across restarts, for every kind of client, until it is lifted or runs out", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  await lab.repo.commit({ note: "new" });
  await rollOut(lab);
  expect((await lab.cli(["lock", "--tier", "test", "--all", "--reason", "On holiday"])).code).toBe(0);
  await lab.hosts.a.restart();
  expect(await (await lab.peer()).ask("deploy.test.a", { action: "switch", revision: "master" })).toMatchObject({
    error: "locked",
    message: expect.stringContaining("On holiday"),
  });
  expect((await lab.cli(["status"])).stdout).toMatch(/^a .* On holiday /m);
  expect((await lab.cli(["rollback", "a"])).code).toBe(0);
  await lab.cli(["unlock", "a"]);
  expect(outcome(await rollOut(lab, "--batch", "1"))).toEqual([1, ["b locked"], ["a"]]);
  expect(running(lab)).toEqual(["first", "new"]);
  await lab.cli(["lock", "b", "--reason", "Brief", "--for", "1s"]);
  await until(async () => (await rollOut(lab)).code === 0);
});

describe("--reboot", () => {
  const REBOOTS = {
    flags: {
      "reboot-command": 'touch "$HOMELAB_DEPLOY_SYSTEM_ROOT/rebooting"',
      "health-timeout": "1",
      "health-command": 'test ! -e "$HOMELAB_DEPLOY_SYSTEM_ROOT/sick"',
    },
  };

  test("goes wave by wave, and only where it is needed", async () => {
    await using lab = await Lab.start({ a: REBOOTS, b: REBOOTS, c: REBOOTS });
    await lab.repo.commit({ note: "new", kernel: "6.12", hosts: { c: { kernel: "6.1" } } });
    const done = rollOut(lab, "--reboot", "if-needed", "--batch", "1");
    await askedToReboot(lab.hosts.a);
    expect(running(lab)).toEqual(["new", "first", "first"]);
    await lab.hosts.a.reboot();
    await askedToReboot(lab.hosts.b);
    await lab.hosts.b.reboot();
    const rebooted = {
      status: "completed",
      rebooted: true,
      reboot_required: false,
      message: "Rebooted into generation 2",
    };
    expect((await done).json).toMatchObject({
      ok: true,
      hosts: [rebooted, rebooted, { message: "Switched to generation 2" }],
    });
  });

  test("fails a host that boots another system, is ill afterwards, or never goes down", async () => {
    await using lab = await Lab.start({ a: REBOOTS });
    const [host, old] = [lab.hosts.a, lab.hosts.a.running];
    await lab.repo.commit();
    const after = async (reboot, ...args) => {
      const done = rollOut(lab, "--action", "boot", "--reboot", ...args);
      await askedToReboot(host).then(reboot);
      return (await done).json.hosts[0];
    };
    expect(await after(() => host.reboot(old))).toMatchObject({
      status: "failed",
      error: "reboot_failed",
      system: old,
    });
    expect(host.notes.boot).toBe("first");
    expect(await after(() => {}, "--reboot-timeout", "2s")).toMatchObject({
      status: "failed",
      message: expect.stringContaining("has not within"),
    });
    expect(await after(() => lab.write("hosts/a/sick", "") && host.reboot(), "--no-rollback")).toMatchObject({
      error: "health_check_failed",
      rebooted: true,
    });
  });
});

test("an assistant's rollout goes on after its call has returned", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  const [client, gate] = [await lab.mcp(), lab.gate()];
  const call = async (name, input) => (await client.callTool({ name, arguments: input })).structuredContent;
  await lab.repo.commit({ note: "new", hosts: { b: { activate: gate.script } } });
  expect((await call("deploy", { all: true, canary: "b", dry_run: true })).waves).toMatchObject([
    { hostnames: ["b"] },
    { hostnames: ["a"] },
  ]);
  const { job_id } = await call("deploy", { all: true, canary: "b", batch: 1, wait_seconds: 0 });
  await gate.reached();
  expect(await call("deploy_status", { job_id })).toMatchObject({ ok: false, hosts: [] });
  gate.open();
  await until(async () => (await call("deploy_status", { job_id })).ok);
  expect(running(lab)).toEqual(["new", "new"]);
});
