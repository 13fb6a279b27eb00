import { expect, test } from "bun:test";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { binary, readProc, run } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

const textOf = (result) => result.content[0].text;

test("status shows what each host runs, its job, and its drift", async () => {
  await using lab = await Lab.start({ web1: {}, web2: {}, ns1: { tier: "prod", role: "dns" } });
  const commit = await lab.repo.commit({ hosts: { ns1: { kernel: "6.12" } } });
  await lab.cli(["deploy.test.all", "deploy.prod.all"]);
  const fresh = await lab.cli(["status"]);
  expect(fresh.code).toBe(0);
  expect(fresh.stdout).toMatch(
    new RegExp(`^ns1 +prod +dns +master +${commit.slice(0, 8)} +2 +\\d+s [ -]+needed +-$`, "m"),
  );

  const gate = lab.gate();
  await lab.hosts.web2.rebuildByHand("test", await lab.repo.commit());
  await lab.repo.commit({ build: gate.script });
  lab.spawn(["deploy.test.web1"]);
  await gate.reached();
  expect((await lab.cli(["status", "--json"])).json.hosts).toMatchObject([
    { hostname: "ns1", commit, behind: true, switched_by_hand: false, job: null, reboot_required: true },
    { hostname: "web1", commit, behind: true, job: { action: "switch", phase: "build" } },
    { hostname: "web2", commit: null, switched_by_hand: true, system: lab.hosts.web2.running },
  ]);
  expect((await lab.cli(["status", "web*"])).stdout).toMatch(
    /^HOST.*\nweb1 .*switch \(build\) .*behind master\nweb2 .*switched by hand\n$/,
  );

  await lab.repo.daemon.stop();
  await lab.hosts.web2.listener.stop();
  const troubled = await lab.cli(["status", "--json"]);
  expect([troubled.code, troubled.json]).toMatchObject([
    1,
    { hosts: [{ behind: null }, { behind: null }], missing: ["web2"] },
  ]);
});

test("the reading commands answer during a deploy, and logs --follow takes it up across a restart", async () => {
  await using lab = await Lab.start({ web1: { flags: { "health-command": "true" } } });
  const gate = lab.gate();
  await lab.repo.commit({ activate: `echo one; ${gate.script}; echo two; exit 2` });
  const client = lab.spawn(["deploy.test.web1", "--verbose"]);
  await client.prints("web1 | one");
  await client.stop("SIGINT");
  expect((await lab.cli(["history", "web1"])).stdout).toMatch(
    /^web1 +running +\d{4}-.* switch +admin +\w{8} +master /m,
  );
  expect((await lab.cli(["generations", "web1"])).stdout).toMatch(/web1 +1 .*running, default, booted .*\n$/);
  expect((await lab.cli(["health", "web1"])).stdout).toContain("Healthy: 1 check passed");
  const { jobs, lines } = (await lab.cli(["logs", "web1", "--json"])).json.hosts[0];
  expect(lines.at(-1)).toBe("one");

  const follower = lab.spawn(["logs", "web1", "--follow"]);
  await follower.prints("web1 | one");
  await lab.hosts.web1.restart();
  gate.open();
  expect((await follower.exited).code).toBe(1);
  expect(follower.stdout.match(/^web1 \| (one|two)$/gm)).toEqual(["web1 | one", "web1 | two"]);
  expect(follower.stdout).toContain("activation failed (rolled back");

  await lab.deploy("web1", "--branch", lab.first);
  expect((await lab.cli(["logs", "web1", "--job", jobs[0].id.slice(0, 8)])).stdout).toContain("web1 | two");
  expect((await lab.cli(["history", "--json"])).json.hosts[0].jobs.map((job) => job.status)).toEqual([
    "completed",
    "failed",
  ]);
});

test("cancel ends a build with its processes, and leaves an activation alone", async () => {
  await using lab = await Lab.start();
  const cancel = async (...args) => (await lab.cli(["cancel", "deploy.test.web1", "--json", ...args])).json.hosts[0];
  expect(await cancel()).toMatchObject({ status: "completed", message: "No job is running" });
  const [building, activating] = [lab.gate(), lab.gate()];
  await lab.repo.commit({ build: building.script });
  const cancelled = lab.deploy("web1");
  await building.reached();
  expect((await cancel("--job", "another-job")).message).toContain("is not running");
  expect((await cancel()).message).toStartWith("Cancelled job");
  expect(lab.processes.filter((pid) => /\0build\0|onBuild/.test(readProc(pid, "cmdline")))).toEqual([]);
  expect(await cancelled).toMatchObject({ status: "failed", error: "cancelled", changed: false });

  await lab.repo.commit({ activate: activating.script });
  const finished = lab.deploy("web1");
  await activating.reached();
  expect(await cancel()).toMatchObject({ status: "rejected", error: "too_late" });
  activating.open();
  expect((await finished).status).toBe("completed");
});

test("plan shows what would change, groups equal hosts, and changes nothing", async () => {
  await using lab = await Lab.start({ web1: {}, web2: {}, db1: {} });
  await lab.repo.commit({ note: "old", packages: ["nginx-1.24"] });
  await lab.cli(["deploy.test.all"]);
  expect((await lab.cli(["plan", "deploy.test.all"])).stdout).toContain("db1, web1, web2: nothing would change");
  const commit = await lab.repo.commit({
    note: "Update nginx",
    packages: ["nginx-1.26"],
    hosts: { db1: { kernel: "6.12" } },
  });
  const done = await lab.cli(["plan", "deploy.test.all"]);
  const short = commit.slice(0, 8);
  expect(done.code).toBe(0);
  expect(done.stdout).toMatch(/db1: would switch to[\s\S]*linux: 6.1 → 6.12[\s\S]*reboot +needed\n\nweb1/);
  expect(done.stdout.slice(done.stdout.indexOf("web1, web2:")).replace(/[-+][\d.]+ (B|KiB)/, "SIZE")).toBe(
    `web1, web2: would switch to ${short}
  commits   + ${short} Update nginx
  packages  nginx: 1.24 → 1.26
  size      SIZE
  units     would restart the following units: app.service
  reboot    not needed
`,
  );
  expect(Object.values(lab.hosts).map((host) => [host.notes.running, host.generation])).toEqual(
    Array(3).fill(["old", 2]),
  );
});

test("health fails with the check's own words, and an old listener is named as too old", async () => {
  await using lab = await Lab.start({ web1: { flags: { "health-command": "echo 'disk is degraded'; false" } } });
  await (await lab.peer("listener")).impersonate({ hostname: "old", tier: "test" }, (_, reply) =>
    reply("rejected", { error: "invalid_action" }),
  );
  const done = await lab.cli(["health"]);
  expect(done.code).toBe(1);
  expect(done.stdout).toMatch(/too old for "health"[\s\S]*exited with status 1: disk is degraded/);
  expect(lab.hosts.web1.jobDirs).toEqual([]);
});

test("a gigabyte of output costs bounded disk and traffic, and the result still arrives", async () => {
  await using lab = await Lab.start();
  let traffic = 0;
  await (await lab.peer()).listen("deploy.responses.>", (_, raw) => {
    traffic += raw.data.length;
  });
  await lab.repo.commit({ activate: "yes 'copying path from the cache' | head -c 1000000000; echo; echo the end" });
  expect((await lab.deploy("web1", "--verbose")).status).toBe("completed");
  const [dir] = lab.hosts.web1.jobDirs;
  expect(
    readdirSync(dir).reduce((sum, name) => sum + (statSync(join(dir, name), { throwIfNoEntry: false })?.size ?? 0), 0),
  ).toBeLessThan(3_500_000);
  expect(traffic).toBeLessThan(5_000_000);
  expect((await lab.cli(["logs", "web1"])).stdout).toContain("web1 | the end");
});

test("a slow reader of a pipe gets all of a long output", async () => {
  await using lab = await Lab.start();
  await lab.repo.commit({ activate: "seq 30000" });
  await lab.deploy("web1");
  const output = await run(["sh", "-c", '"$1" logs web1 --json | (sleep 1; cat)', "sh", binary("hd-deploy")], {
    env: lab.clientEnv,
  });
  expect(JSON.parse(output).hosts[0].lines).toContain("30000");
});

test("the history keeps the latest hundred jobs", async () => {
  await using lab = await Lab.start({ web1: { flags: { "rate-limit": "1000" } } });
  const peer = await lab.peer();
  for (let n = 1; n <= 102; n++) await peer.ask("deploy.test.web1", { action: "rollback", generation: 1000 + n });
  const { jobs } = (await lab.cli(["history", "--limit", "500", "--json"])).json.hosts[0];
  expect([jobs.length, lab.hosts.web1.jobDirs.length]).toEqual([100, 100]);
  expect(jobs.at(-1).message).toContain("generation 1003");
});

test("an assistant can plan, poll a long deploy, read its log, cancel and roll back, on test hosts only", async () => {
  await using lab = await Lab.start({ web1: {}, ns1: { tier: "prod" } });
  const client = await lab.mcp(["--enable-admin", "--admin-nkey-file", lab.nats.key("admin")]);
  const call = (name, input) => client.callTool({ name, arguments: input });
  const [slow, stuck] = [lab.gate(), lab.gate()];
  await lab.repo.commit({ note: "new", packages: ["htop-3.3"], activate: `seq 5000; ${slow.script}` });
  const planned = await call("plan", { all: true });
  for (const result of [planned, await call("deploy_status", { job_id: planned.structuredContent.job_id })]) {
    expect(textOf(result)).toContain("> packages: htop: ∅ → 3.3");
  }

  const started = await call("deploy", { hostname: "web1", wait_seconds: 0 });
  expect(started).toMatchObject({ isError: false, structuredContent: { ok: false, running: ["web1"] } });
  const { job_id } = started.structuredContent;
  expect(textOf(started)).toContain(`job_id "${job_id}"`);
  await slow.reached();
  for (const input of [{ job_id }, { job_id, hostname: "web1" }]) {
    expect(textOf(await call("deploy_status", input))).toMatch(/^Not finished[\s\S]*web1 is in its activate phase/);
  }
  slow.open();
  await until(async () => (await call("deploy_status", { job_id })).structuredContent.ok);
  expect(textOf(await call("deploy_status", {}))).toMatch(
    /^web1: runs \w{8}, generation 2\n> job .*switch master, completed/,
  );
  expect(textOf(await call("logs", { hostname: "web1", lines: 3 }))).toMatch(
    /completed\n> 5000\n> \[verify\]\n> \[commit\]\n.*\n\(/,
  );

  await lab.repo.commit({ build: stuck.script });
  await call("deploy", { all: true, wait_seconds: 0 });
  await stuck.reached();
  expect(textOf(await call("cancel", { hostname: "web1" }))).toContain("Cancelled job");
  expect((await call("rollback", { hostname: "web1" })).isError).toBe(false);
  expect(lab.hosts.web1.notes.running).toBe("first");

  for (const name of ["plan", "deploy_status", "logs", "cancel", "rollback"])
    expect(textOf(await call(name, { hostname: "ns1" }))).toContain("ns1 has tier prod");
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
  expect(textOf(await call("deploy_status_admin", { tier: "prod" }))).toStartWith("ns1: runs");
});

test("logs -n prints a job's last lines, and flags that do not go together are refused", async () => {
  await using lab = await Lab.start();
  await lab.repo.commit({ activate: "seq 300" });
  await lab.deploy("web1");
  const all = (await lab.cli(["logs", "web1"])).stdout.trimEnd().split("\n");
  for (const count of [3, 250])
    expect((await lab.cli(["logs", "web1", "-n", `${count}`])).stdout).toBe(`${all.slice(-count).join("\n")}\n`);
  const cases = [
    ["--since 10m", "Add --unit"],
    ["--unit a --job b", "Pass one"],
    ["--unit a*", "no wildcard"],
    ["--unit a --since soon", "such as 10m"],
    ["--unit a -n 5000", "at most 1000"],
  ];
  for (const [args, words] of cases) {
    const done = await lab.cli(["logs", "web1", ...args.split(" ")]);
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining(words)]);
  }
  expect((await lab.cli(["units", "web1"])).stdout).toContain("has no systemd");
});
