import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { CHECKED } from "../lab/scenes.ts";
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

test("a force push back to a commit that was deployed before is a new push", async () => {
  await using lab = await Lab.start();
  const server = await serve(lab);
  const commits = [await lab.repo.commit({ note: "kept" })];
  await server.push(commits[0]);
  await server.finished(1);
  await server.push(await lab.repo.commit({ note: "withdrawn" }));
  await server.finished(2);
  await lab.repo.git("push", "-q", "--force", "origin", `${commits[0]}:refs/heads/master`);
  await server.push(commits[0]);
  await server.finished(3);
  expect(running(lab)).toEqual(["kept"]);
});
