import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { CHECKED } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";
import { ENTRY, serve } from "../lab/webhook.ts";

const HOST = { flags: CHECKED };
const running = (lab) => Object.values(lab.hosts).map((host) => host.notes.running);
const tries = (host, note) => host.switches.filter((line) => line === `test ${note}`).length;

test.each(["SIGTERM", "SIGKILL"])("a bad commit that restarts the webhook (%s) is tried once", async (signal) => {
  await using lab = await Lab.start({ web1: HOST });
  const [server, gate] = [await serve(lab), lab.gate()];
  const commit = await lab.repo.commit({ note: "bad", activate: gate.script });
  await server.push(commit);
  await gate.reached();
  await server.stop(signal);
  // A release that knew no better would deploy whatever it finds there.
  const backlog = lab.path("home/.local/state/homelab-deploy/webhook-backlog.json");
  expect(JSON.parse(readFileSync(backlog, "utf8")).pending).toEqual([]);
  const second = await serve(lab);
  await second.prints("event=deploying");
  await second.stop(signal);
  gate.open();
  await lab.cli(["logs", "web1", "--follow"]);

  const third = await serve(lab);
  await third.finished(1);
  expect(third.stderr).toMatch(/error=health_check_failed.*ok=false/s);
  expect(await third.push(commit)).toMatchObject({ status: 200, ignored: expect.stringContaining("already") });
  await third.push(await lab.repo.commit({ note: "bad too" }));
  await third.finished(2);
  await third.push(commit);
  await third.prints("event=ignored");
  expect([tries(lab.hosts.web1, "bad"), ...running(lab)]).toEqual([1, "first"]);
});

test("each host is owed a push by itself: only the busy one is retried, and a redelivery reaches only who missed it", async () => {
  await using lab = await Lab.start({ busy: {}, done: {}, failed: {}, locked: {} });
  const { busy, failed } = lab.hosts;
  const [server, gate] = [await serve(lab), lab.gate()];
  await lab.cli(["lock", "deploy.test.locked", "--reason", "mine"]);
  await lab.repo.commit({ branch: "slow", build: gate.script });
  const building = lab.cli(["build", "deploy.test.busy", "--branch", "slow"]);
  await gate.reached();
  const commit = await lab.repo.commit({ note: "new", hosts: { failed: { activate: "exit 2" } } });
  await server.push(commit);
  await server.prints("event=retrying");
  await Promise.all([lab.cli(["rollback", "deploy.test.done"]), lab.cli(["unlock", "deploy.test.locked"])]);
  gate.open();
  await building;
  await server.finished(1);
  expect(running(lab)).toEqual(["new", "first", "first", "first"]);

  expect((await server.push(commit)).status).toBe(202);
  await server.finished(2);
  expect([...running(lab), tries(failed, "new"), tries(busy, "new")]).toEqual(["new", "first", "first", "new", 1, 1]);
  expect((await server.push(commit)).status).toBe(200);
  const id = /event=finished.* id=(\S+)/.exec(server.stderr)[1];
  await lab.cli(["rollback", "busy", "--job", id], {
    XDG_STATE_HOME: lab.path("elsewhere"),
    HOMELAB_DEPLOY_TIER: "test",
  });
  expect(busy.notes.running).toBe("first");
});

test("a rollout carries on where it was, in its waves, and checks its canary before it goes on", async () => {
  await using lab = await Lab.start({ a: HOST, b: HOST, c: HOST });
  const config = `${ENTRY}canary = 1\nbatch = 1\nsoak = "1s"\n`;
  const gates = [lab.gate(), lab.gate(), lab.gate()];
  const hosts = { a: { build: gates[0].script, activate: gates[1].script }, b: { activate: gates[2].script } };
  let server = await serve(lab, config);
  await server.push(await lab.repo.commit({ note: "new", hosts }));
  for (const gate of gates) {
    await gate.reached();
    await server.stop("SIGKILL");
    server = await serve(lab, config);
    await server.prints("event=deploying");
    expect(lab.hosts.c.switches).toEqual([]);
    gate.open();
  }
  await server.finished(1);
  expect(server.stderr).toContain('ok=true summary="3 completed"');
  expect(Object.values(lab.hosts).map((host) => tries(host, "new"))).toEqual([1, 1, 1]);

  // While the webhook is down, the canary is taken back.
  const gate = lab.gate();
  await server.push(await lab.repo.commit({ note: "next", hosts: { a: { activate: gate.script } } }));
  await gate.reached();
  await server.stop("SIGKILL");
  gate.open();
  await lab.cli(["logs", "a", "--follow"]);
  await lab.cli(["rollback", "a"]);
  await (await serve(lab, config)).finished(1);
  expect(running(lab)).toEqual(["new", "new", "new"]);
});

/** Keeps a host busy until the returned function is called. */
async function occupy(lab, name) {
  const gate = lab.gate();
  await lab.repo.commit({ branch: "slow", build: gate.script });
  const building = lab.cli(["build", `deploy.test.${name}`, "--branch", "slow"]);
  await gate.reached();
  return async () => {
    gate.open();
    await building;
  };
}

const forceTo = (lab, commit) => lab.repo.git("push", "-q", "--force", "origin", `${commit}:refs/heads/master`);
const runs = (lab, name, note) => until(() => lab.hosts[name].notes.boot === note, `${name} to run ${note}`);

test("a force push back to a commit that was deployed before is a new push, even with no host there to say so", async () => {
  await using lab = await Lab.start();
  const server = await serve(lab);
  const kept = await lab.repo.commit({ note: "kept" });
  await server.push(kept);
  await server.finished(1);
  // Its event is late, but the host runs it all the same.
  const withdrawn = await lab.repo.commit({ note: "withdrawn" });
  await lab.repo.commit();
  await server.push(withdrawn);
  await server.finished(2);
  await Promise.all([forceTo(lab, kept), lab.hosts.web1.listener.stop()]);
  await server.push(kept);
  await server.prints("event=retrying");
  await lab.hosts.web1.start();
  await server.finished(3);
  expect(running(lab)).toEqual(["kept"]);
});

test("while a busy host is retried, CI's call for the tip hides no later push, and a force push back moves every host", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  const [server, free] = [await serve(lab), await occupy(lab, "b")];
  const first = await lab.repo.commit({ note: "A" });
  const answer = server.ci({ wait: true });
  await server.prints("event=retrying");
  await server.push(await lab.repo.commit({ note: "B" }));
  await runs(lab, "a", "B");
  await forceTo(lab, first);
  await server.push(first);
  await runs(lab, "a", "A");
  await free();
  expect([(await answer).status, ...running(lab)]).toEqual([200, "A", "A"]);

  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  const waiting = server.ci({ wait: true });
  await gate.reached();
  await server.stop();
  expect(await waiting).toMatchObject({ status: 503, ok: false, id: expect.any(String) });
});

test("CI's call for the tip does not take back a host that was busy with a later commit", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  const [server, free] = [await serve(lab), await occupy(lab, "b")];
  await lab.repo.commit({ note: "asked" });
  await server.ci({});
  await server.prints("event=retrying");
  await server.stop();
  await free();
  await lab.repo.commit({ note: "later" });
  await lab.deploy("b");
  await (await serve(lab)).finished(1);
  expect(running(lab)).toEqual(["asked", "later"]);
});

test("a commit that has failed on a host is not tried again by a second entry, and a cancel from afar ends the retries", async () => {
  await using lab = await Lab.start({ a: HOST, b: {} });
  const server = await serve(lab, ENTRY + ENTRY.replace("test.all", "test.a"));
  const [free, commit] = [await occupy(lab, "b"), await lab.repo.commit({ note: "bad" })];
  await server.push(commit);
  await server.prints("error=already_failed");
  const id = /event=retrying.* id=(\S+)/.exec(server.stderr)[1];
  await lab.cli(["cancel", "deploy.test.all", "--job", id.slice(0, 8)], { XDG_STATE_HOME: lab.path("elsewhere") });
  await free();
  await server.finished(2);
  expect([tries(lab.hosts.a, "bad"), ...running(lab)]).toEqual([1, "first", "first"]);
});

test("after a restart, a locked host does not keep an ill canary from being rolled back", async () => {
  const ill = "$HOMELAB_DEPLOY_SYSTEM_ROOT/ill";
  const check = `! [ -e "${ill}" ] || grep -q first "$HOMELAB_DEPLOY_SYSTEM_ROOT/run/current-system/note"`;
  await using lab = await Lab.start({ a: { flags: { ...CHECKED, "health-command": check } }, b: {} });
  const [config, gate] = [`${ENTRY}canary = 1\nsoak = "1s"\n`, lab.gate()];
  const server = await serve(lab, config);
  const commit = await lab.repo.commit({ note: "new", activate: gate.script });
  await server.push(commit);
  await gate.reached();
  await server.stop();
  gate.open();
  await lab.cli(["logs", "deploy.test.a", "--follow"]);
  lab.write("hosts/a/ill", "");
  await lab.cli(["lock", "deploy.test.b", "--reason", "mine"]);
  await (await serve(lab, config)).finished(1);
  expect(running(lab)).toEqual(["first", "first"]);

  // Nor does it get that commit by following a branch.
  await lab.repo.git("push", "-q", "origin", `${commit}:refs/heads/stable`);
  await lab.hosts.a.restart({ follow: "stable" });
  const state = () => lab.cli(["status", "deploy.test.a", "--json"]).then(({ json }) => json.hosts[0].follow.state);
  await until(async () => (await state()) === "failed");
  expect(tries(lab.hosts.a, "new")).toBe(1);
});
