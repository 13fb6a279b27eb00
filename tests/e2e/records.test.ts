import { expect, test } from "bun:test";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { binary, kill, Process } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

const running = (lab) => Object.values(lab.hosts).map((host) => host.notes.running);
const outcome = ({ ok, hosts, skipped = [] }) => [
  ok,
  hosts.map((host) => `${host.hostname} ${host.error ?? host.status}`),
  skipped,
];
const recordsOf = (lab) => lab.path("home/.local/state/homelab-deploy/rollouts");

async function assistant(lab, args = []) {
  const client = await lab.mcp(args);
  const call = async (name, input) => (await client.callTool({ name, arguments: input })).structuredContent;
  const crash = () => kill(client.transport.pid);
  return { call, crash };
}

/** Starts a rollout from the command line, and returns its id as the client prints it. */
async function begin(lab, ...args) {
  const client = lab.spawn(["deploy.test.all", ...args]);
  await client.prints("== Rollout ");
  return { client, id: /== Rollout (\S+)/.exec(client.stdout)[1] };
}

test("an assistant's rollout is told truly after a restart, and one id reads, cancels and rolls back all of it", async () => {
  await using lab = await Lab.start({ a: {}, b: {}, p: { tier: "prod" } });
  let { call, crash } = await assistant(lab);
  await lab.repo.commit({ note: "new", build: "echo from the build" });
  const { job_id } = await call("deploy", { all: true, canary: 1, soak: "10m", wait_seconds: 0 });
  await until(async () => (await call("deploy_status", { job_id })).hosts.length > 0);
  crash();
  ({ call, crash } = await assistant(lab));
  const account = await until(async () => {
    const result = await call("deploy_status", { job_id });
    return result.error && result;
  });
  expect(outcome(account)).toEqual([false, ["a completed"], ["b"]]);
  expect(account.error).toMatch(/has died.*Not reached: b\. To go on, deploy \w{8} /s);
  expect((await call("logs", { job_id })).hosts).toMatchObject([{ hostname: "a", job_id }, { hostname: "b" }]);
  expect((await call("logs", { job_id, hostname: "b" })).ok).toBe(true);

  // Another machine has no record, and hears from b only of its build.
  const elsewhere = { XDG_STATE_HOME: lab.path("elsewhere") };
  const asked = await lab.cli(["status", "--job", job_id, "--json"], elsewhere);
  expect([asked.code, ...outcome(asked.json)]).toEqual([1, false, ["a completed"], ["b"]]);
  expect((await lab.cli(["logs", "b", "--job", job_id, "--follow"], elsewhere)).code).toBe(1);

  expect(outcome(await call("rollback", { job_id }))).toEqual([true, ["a completed"], []]);
  expect(running(lab)).toEqual(["first", "first", "first"]);
  expect((await call("cancel", { job_id })).ok).toBe(true);

  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  const second = (await call("deploy", { all: true, canary: 1, wait_seconds: 0 })).job_id;
  await gate.reached();
  await until(() => lab.hosts.a.jobDirs.length === 4 && lab.hosts.b.jobDirs.length === 2);
  expect((await call("cancel", { job_id: second })).ok).toBe(true);
  const cancelled = await call("deploy_status", { job_id: second });
  expect(outcome(cancelled)).toEqual([false, ["a cancelled", "b cancelled"], []]);
  expect([cancelled.error, cancelled.running]).toEqual([expect.stringContaining("cancelled"), undefined]);
});

test("a refusal and an unfinished soak outlast the server, and an assistant cannot touch a deploy that reaches prod", async () => {
  await using lab = await Lab.start({ a: {}, b: {}, p: { tier: "prod" } });
  let { call, crash } = await assistant(lab);
  await lab.cli(["lock", "b", "--tier", "test", "--reason", "mine"]);
  const broadcast = await call("deploy", { all: true });
  const soaking = await call("deploy", { hostname: "a", canary: 1, soak: "10m", wait_seconds: 0 });
  await until(() =>
    readFileSync(`${recordsOf(lab)}/${soaking.job_id}.jsonl`, "utf8").includes('"answered","step":"activate"'),
  );
  crash();
  ({ call } = await assistant(lab));
  expect(outcome(await call("deploy_status", { job_id: broadcast.job_id }))).toEqual([
    false,
    ["a completed", "b locked"],
    [],
  ]);
  const unproven = await until(async () => {
    const result = await call("deploy_status", { job_id: soaking.job_id });
    return result.hosts.length > 0 && result;
  });
  expect([unproven.ok, unproven.error]).toEqual([false, expect.stringContaining("second check")]);
  for (const { job_id } of [broadcast, soaking]) {
    const { code, stderr } = await lab.cli(["status", "--tier", "test", "--job", job_id], {
      XDG_STATE_HOME: lab.path("elsewhere"),
    });
    expect([code, stderr]).toEqual([
      1,
      expect.stringContaining(job_id === soaking.job_id ? "not had its second check" : "did not run on b"),
    ]);
  }
  await call("cancel", { job_id: soaking.job_id });

  const { id } = (await lab.cli(["deploy.test.a", "deploy.prod.p", "--batch", "1", "--json"])).json;
  expect((await lab.cli(["status", "--job", id.slice(0, 8)])).code).toBe(0);
  expect(outcome(await call("deploy_status", { job_id: id }))).toEqual([false, ["a completed"], []]);
  for (const tool of ["cancel", "rollback"]) expect((await call(tool, { job_id: id })).error).toContain("No target");
  expect(readdirSync(recordsOf(lab))).not.toContain(`${id}.jsonl.cancel`);
});

test("the hosts tell how a killed client's jobs have ended, and logs --follow stays for a whole rollout", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  const statusOf = async (id) => (await lab.cli(["status", "--job", id, "--json"])).json;
  const gate = lab.gate();
  await lab.repo.commit({ note: "new", hosts: { b: { activate: gate.script } } });
  const { client, id } = await begin(lab, "--batch", "1", "--lease-time", "1s");
  await gate.reached();
  await client.stop("SIGKILL");
  expect(await statusOf(id)).toMatchObject({ ok: false, running: ["b"] });
  await lab.hosts.b.listener.stop();
  expect(await statusOf(id)).toMatchObject({ ok: false, missing: ["b"] });
  await lab.hosts.b.start();
  gate.open();
  await until(async () => !(await statusOf(id)).running);
  expect(outcome(await statusOf(id))).toEqual([true, ["a completed", "b completed"], []]);

  const undone = await lab.cli(["rollback", "--job", id]);
  expect([undone.code, running(lab)]).toEqual([0, ["first", "first"]]);
  expect(undone.stdout.indexOf("b: completed")).toBeLessThan(undone.stdout.indexOf("a: started"));

  expect(await statusOf(id)).toMatchObject({ ok: false, error: expect.stringContaining("rolled back since") });

  const slow = lab.gate();
  await lab.repo.commit({ build: slow.script, hosts: { b: { activate: "echo b is broken; exit 2" } } });
  const next = await begin(lab, "--batch", "1");
  await slow.reached();
  const logs = lab.spawn(["logs", "--job", next.id, "--follow"]);
  await logs.prints("[build]");
  slow.open();
  expect([(await logs.exited).code, logs.stdout]).toEqual([1, expect.stringContaining("b | b is broken")]);
  expect((await lab.cli(["rollback", "--job", "0123456789"])).stderr).toContain("no record of a deploy");
});

test("a cancel or a rollback by id stops a soaking rollout, from another terminal or another machine", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  await lab.repo.commit({ note: "one" });
  const near = await begin(lab, "--canary", "1", "--soak", "10m");
  await near.client.prints("Soaking");
  expect((await lab.cli(["cancel", "--job", near.id.slice(0, 8)])).code).toBe(0);
  expect([(await near.client.exited).code, near.client.stderr]).toEqual([1, expect.stringContaining("cancelled")]);

  const gate = lab.gate();
  await lab.repo.commit({ note: "two", hosts: { a: { activate: gate.script } } });
  const far = await begin(lab, "--canary", "1");
  await gate.reached();
  await lab.cli(["cancel", "deploy.test.all", "--job", far.id], { XDG_STATE_HOME: lab.path("elsewhere") });
  gate.open();
  expect([(await far.client.exited).code, far.client.stdout]).toEqual([
    1,
    expect.stringContaining("b: rejected (cancelled)"),
  ]);
  expect(running(lab)).toEqual(["two", "first"]);

  const held = lab.gate();
  await lab.repo.commit({ note: "three", hosts: { a: { activate: held.script } } });
  const undone = await begin(lab, "--canary", "1");
  await held.reached();
  await lab.cli(["rollback", "deploy.test.b", "--job", undone.id], { XDG_STATE_HOME: lab.path("elsewhere") });
  held.open();
  expect([(await undone.client.exited).code, ...running(lab)]).toEqual([1, "three", "first"]);
  expect((await lab.cli(["deploy.test.all"])).code).toBe(0);
});

test("records are bounded, a torn one still opens, and a deploy goes on where none can be kept", async () => {
  await using lab = await Lab.start();
  const dir = recordsOf(lab);
  mkdirSync(dir, { recursive: true });
  for (let n = 0; n < 120; n++) writeFileSync(`${dir}/old-${n}.jsonl`, "");
  const { id } = (await lab.cli(["deploy.test.all", "--json"])).json;
  expect(readdirSync(dir)).toHaveLength(100);
  const text = readFileSync(`${dir}/${id}.jsonl`, "utf8");
  writeFileSync(`${dir}/${id}.jsonl`, text.slice(0, text.indexOf('"responses"') + 30));
  expect(outcome((await lab.cli(["status", "--job", id, "--json"])).json)).toEqual([true, ["web1 completed"], []]);

  rmSync(dir, { recursive: true });
  writeFileSync(dir, "");
  const done = await lab.cli(["deploy.test.all", "--batch", "1"]);
  expect([done.code, done.stderr]).toEqual([0, expect.stringContaining("Cannot keep this deploy's record")]);
});

test("a command with --job takes its inventory from a pipe, which can be read only once", async () => {
  await using lab = await Lab.start({ a: {} });
  const { id } = await lab.deploy("a");
  const script = `exec "$@" --job ${id} --json --inventory <(echo '{"a": {"tier": "test"}}')`;
  for (const command of ["status", "logs", "cancel", "rollback"]) {
    const argv = ["bash", "-c", script, "bash", binary("hd-deploy"), command];
    const done = await new Process(argv, { env: lab.clientEnv }).exited;
    expect(done.code, done.output).toBe(0);
  }
});
