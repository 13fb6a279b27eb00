import { expect, test } from "bun:test";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { startWithBuilder } from "../lab/builder.ts";
import type { Host } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { binary, freePort, run } from "../lab/processes.ts";
import { buildRelease, NO_RELEASE, RELEASE } from "../lab/release.ts";
import { all, CHECKED, onWeb1 } from "../lab/scenes.ts";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_SUSPEND, suspendable } from "../lab/sleep.ts";
import { until } from "../lab/wait.ts";

const FOLLOWS = { ...CHECKED, follow: "master", "follow-interval": "150ms" };

/** The end of a commit's nth job, in the log of the listener now running. */
const endOf = (host: Host, commit: string, nth = 1) =>
  until(
    () => host.log.filter((line) => line.event === "finished" && line.commit === commit)[nth - 1],
    () => `the end of ${commit} in:\n${host.listener.stderr}`,
  );

const followState = (lab: Lab, wanted: object) =>
  until(async () => {
    const { follow } = await onWeb1(lab, "status");
    return Bun.deepMatch(wanted, follow) && follow;
  }, JSON.stringify(wanted));

/** Lets the host look at its branch a few times, and expects that it starts nothing. */
async function staysIdle(lab: Lab) {
  const looks = () => lab.repo.daemon.stderr.split("Request upload-pack").length;
  const [jobs, since] = [lab.hosts.web1.jobDirs.length, looks()];
  await until(() => looks() >= since + 4);
  expect(lab.hosts.web1.jobDirs).toHaveLength(jobs);
}

test("a host deploys each new tip once, leaves an admin's choice alone until the branch moves, and says so", async () => {
  const metrics = `127.0.0.1:${await freePort()}`;
  await using lab = await Lab.start({ web1: { stopped: true } });
  const host = lab.hosts.web1;
  host.options.flags = {
    ...FOLLOWS,
    "metrics-address": metrics,
    "trusted-key": [lab.nats.publicKeys.get("admin"), lab.nats.publicKeys.get("mcp")],
    "post-deploy-hook": `echo "$DEPLOY_BY $DEPLOY_REVISION $DEPLOY_STATUS" >> ${lab.path("hook")}`,
  };
  const a = await lab.repo.commit({ note: "A" });
  await host.start();
  expect([(await endOf(host, a)).status, host.notes]).toEqual(["completed", all("A")]);
  await staysIdle(lab);
  expect(existsSync(`${host.stateDir}/mirror.git`)).toBe(false);
  expect(readFileSync(lab.path("hook"), "utf8")).toBe("follow master completed\n");
  expect((await lab.cli(["history"])).stdout).toMatch(/completed .* switch +follow +\S+ +master /);
  expect((await lab.cli(["status"])).stdout).toMatch(/FOLLOWS\n.*master: current/);

  const bad = await lab.repo.commit({ note: "bad" });
  expect(await endOf(host, bad)).toMatchObject({ error: "health_check_failed", rolled_back: true });
  await host.reboot();
  await staysIdle(lab);
  await followState(lab, { branch: "master", tip: bad, state: "failed", error: "health_check_failed" });
  const told = await (await lab.mcp()).callTool({ name: "deploy_status", arguments: {} });
  expect(told.structuredContent.hosts[0].follow).toBe("master: failed (health_check_failed)");
  const scraped = await (await fetch(`http://${metrics}/metrics`)).text();
  await run(["promtool", "check", "metrics"], { input: scraped });
  expect(scraped).toContain('follow_state{branch="master",state="failed"} 1\n');
  expect(scraped).toMatch(/last_deploy_failed 1\n[\s\S]*follow_last_check_timestamp_seconds [1-9]/);

  const b = await lab.repo.commit({ note: "B" });
  await endOf(host, b);
  await onWeb1(lab, "rollback");
  await staysIdle(lab);
  await followState(lab, { tip: b, state: "paused" });
  await lab.repo.commit({ branch: "experiment", note: "experiment" });
  await lab.deploy("web1", "--branch", "experiment");
  await staysIdle(lab);
  await host.rebuildByHand("switch", lab.first);

  // Its memory and its history each do without the other.
  for (const lost of ["follow.json", "jobs"]) {
    await host.listener.stop();
    rmSync(`${host.stateDir}/${lost}`, { recursive: true });
    await host.start();
    await staysIdle(lab);
  }
  expect(host.notes).toEqual(all("first"));

  const moveTo = (commit: string) => lab.repo.git("push", "-q", "--force", "origin", `${commit}:refs/heads/master`);
  await moveTo(bad);
  await followState(lab, { tip: bad, state: "failed" });
  await staysIdle(lab);
  expect(host.jobDirs).toEqual([]);
  await moveTo(a);
  expect([(await endOf(host, a)).status, host.notes]).toEqual(["completed", all("A")]);
});

test("locks, leases and the rules on what may run hold it, and it does not repeat a deploy that was asked for", async () => {
  await using lab = await Lab.start({ web1: { flags: CHECKED } });
  const [host, peer] = [lab.hosts.web1, await lab.peer()];
  for (const note of ["bad", "taken back"]) {
    await lab.repo.commit({ note });
    if (!(await lab.deploy("web1")).error) await onWeb1(lab, "rollback");
    await host.restart(FOLLOWS);
    await staysIdle(lab);
    await host.restart();
  }

  await host.restart(FOLLOWS);
  await onWeb1(lab, "lock", "--reason", "a talk");
  await lab.repo.commit({ note: "A" });
  await followState(lab, { state: "pending", error: "locked" });
  await host.restart();
  await onWeb1(lab, "unlock");
  await peer.ask("deploy.test.web1", { action: "lease", lease: "rollout-1", reason: "a rollout", for_ms: 600_000 });
  await host.restart(FOLLOWS);
  await followState(lab, { state: "pending", error: "reserved" });
  expect(host.notes).toEqual(all("first"));
  await peer.ask("deploy.test.web1", { action: "release", lease: "rollout-1" });
  await followState(lab, { state: "current" });
  expect(host.notes).toEqual(all("A"));

  for (const [flags, error] of [
    [{ "allowed-signers": lab.write("signers", "") }, "unsigned_commit"],
    [{ "pre-deploy-hook": "false" }, "hook_failed"],
  ]) {
    await host.restart({ ...FOLLOWS, ...flags });
    await followState(lab, { tip: await lab.repo.commit(), state: "failed", error });
    await staysIdle(lab);
  }
  expect(host.notes).toEqual(all("A"));

  await host.restart({ ...FOLLOWS, follow: "stable" });
  await followState(lab, { branch: "stable", state: "unknown", error: "invalid_revision" });
  expect((await host.launch({ follow: lab.first }).exited).stderr).toContain("must be a branch");
});

test("it follows through a builder, and tries again what it could not fetch or get", async () => {
  await using lab = await startWithBuilder({ web1: { flags: FOLLOWS } });
  const host = lab.hosts.web1;
  await endOf(host, lab.first);
  await Promise.all([lab.repo.daemon.stop(), lab.builder.process.stop()]);
  const commit = await lab.repo.commit({ note: "A" });
  await followState(lab, { state: "unknown", error: "repository_unreachable" });
  await lab.repo.serve();
  expect((await endOf(host, commit)).error).toBe("builder_unreachable");
  await lab.builder.start();
  await followState(lab, { tip: commit, state: "current" });
  expect(host.notes).toEqual(all("A"));

  // A power cut in the build is no fault of the commit's.
  const gate = lab.gate();
  const next = await lab.repo.commit({ note: "B", build: gate.script });
  await gate.reached();
  await followState(lab, { state: "deploying" });
  await host.cutPower();
  gate.open();
  await host.start();
  await followState(lab, { tip: next, state: "current" });
});

test("it works with NATS down, and the new system must reach whatever the old one did", async () => {
  await using lab = await Lab.start({ web1: { flags: { ...FOLLOWS, "confirm-timeout": "4" } } });
  const host = lab.hosts.web1;
  await endOf(host, lab.first);
  const follow = async (note: string, inActivation = async () => {}) => {
    const gate = lab.gate();
    const commit = await lab.repo.commit({ note, activate: gate.script });
    await gate.reached();
    await inActivation();
    gate.open();
    return endOf(host, commit);
  };

  expect(await follow("cuts NATS off", () => lab.nats.stop())).toMatchObject({
    error: "connection_lost",
    rolled_back: true,
  });
  expect([(await follow("A")).status, host.notes]).toEqual(["completed", all("A")]);
  await until(() => JSON.parse(readFileSync(`${host.jobDirs.at(-1)}/relay.json`, "utf8")).closed);
  expect(await follow("cuts git off", () => lab.repo.daemon.stop())).toMatchObject({
    error: "locked_out",
    rolled_back: true,
  });
  await lab.repo.serve();
  const stopsFollowing = async () => {
    await host.listener.stop();
    host.launch({ follow: [] });
  };
  expect(await follow("leaves no way in", stopsFollowing)).toMatchObject({ error: "connection_lost" });
  expect(host.notes).toEqual(all("A"));

  // With neither, nothing could be verified, so nothing is tried.
  await host.listener.stop();
  const gate = lab.gate();
  const commit = await lab.repo.commit({ note: "B", build: gate.script });
  host.launch();
  await gate.reached();
  await lab.repo.daemon.stop();
  gate.open();
  expect(await endOf(host, commit)).toMatchObject({ error: "repository_unreachable", changed: false });
  await lab.repo.serve();
  expect([(await endOf(host, commit, 2)).status, host.notes]).toEqual(["completed", all("B")]);
});

describeUnless(CANNOT_SUSPEND, "on a host that suspends", () => {
  test("it looks on waking, and leaves a tip that was withdrawn between its look and its job", async () => {
    // Lets the test hold a listing of the refs.
    const tools = {
      git: `#!/bin/sh\ncase "$*" in *ls-remote*) [ ! -e "$HOME/hold" ] || sh "$HOME/hold" ;; esac\nexec ${Bun.which("git")} "$@"\n`,
    };
    await using lab = await Lab.start({ web1: { stopped: true, flags: { follow: "master" } } }, { tools });
    const host = lab.hosts.web1;
    const sleep = suspendable(lab, host);
    await host.start({ "follow-interval": "1h" });
    await endOf(host, lab.first);
    const a = await sleep(150, () => lab.repo.commit({ note: "A" }));
    expect([(await endOf(host, a)).status, host.notes]).toEqual(["completed", all("A")]);

    const gate = lab.gate();
    lab.write("hosts/web1/home/hold", `[ -z "$HOMELAB_DEPLOY_SYSTEM_ROOT" ] || { ${gate.script}; }`);
    await sleep(150, () => lab.repo.commit({ note: "withdrawn" }));
    await gate.reached();
    await lab.repo.commit({ note: "reverted" });
    gate.open();
    expect([(await host.logs("finished", 3)).error, host.notes]).toEqual(["superseded", all("A")]);
  });
});

describeUnless(NO_RELEASE, `beside release ${RELEASE}`, () => {
  test("the old listener reads the jobs of a host that has followed, and its rollback stands afterwards", async () => {
    const tree = await buildRelease();
    await using lab = await Lab.start({ web1: { stopped: true } });
    const host = lab.hosts.web1;
    const commit = await lab.repo.commit({ note: "A" });
    await host.start(FOLLOWS);
    await endOf(host, commit);
    await onWeb1(lab, "build");

    host.options.program = `${tree}/dist/hd-listener`;
    await host.restart({ activation: [] });
    expect((await onWeb1(lab, "history")).jobs[1]).toMatchObject({ commit, requester: { name: "follow" } });
    expect([(await onWeb1(lab, "rollback")).status, host.notes]).toEqual(["completed", all("first")]);

    host.options.program = binary("hd-listener");
    await host.restart(FOLLOWS);
    await staysIdle(lab);
    const old = await run([`${tree}/dist/hd-deploy`, "status", "--json"], { env: lab.clientEnv });
    expect(JSON.parse(old).ok).toBe(true);
  });
});

test("a host that is told to follow a branch that it is ahead of waits for that branch to move", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  await lab.repo.git("push", "-q", "origin", `${lab.first}:refs/heads/stable`);
  await lab.repo.commit({ note: "ahead" });
  await lab.deploy("web1");
  await host.restart({ ...FOLLOWS, follow: "stable" });
  await followState(lab, { state: "paused" });
  await staysIdle(lab);
  expect(host.notes).toEqual(all("ahead"));
  const next = await lab.repo.commit({ note: "next" });
  await lab.repo.git("push", "-q", "origin", `${next}:refs/heads/stable`);
  expect((await endOf(host, next)).status).toBe("completed");
});
