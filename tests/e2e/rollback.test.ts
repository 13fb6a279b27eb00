import { describe, expect, test } from "bun:test";
import { copyFileSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { writeKey } from "../lab/nats.ts";
import { isRunning, run } from "../lab/processes.ts";
import { all, CHECK, CHECKED, generationsOf } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";

// The way in which the boot default moves first, and so has the most to put back.
const startChecked = (flags = {}) =>
  Lab.start({ web1: { flags: { ...CHECKED, activation: "nixos-rebuild", ...flags } } });

describe("a failed health check", () => {
  test("rolls back a host that we never deployed to, and reply, exit status and history all say so", async () => {
    await using lab = await startChecked();
    await lab.repo.commit({ note: "bad" });
    const done = await lab.cli(["deploy.test.web1"]);
    expect(done.code).toBe(1);
    expect(done.stdout).toMatch(
      /health_check_failed \(in verify, rolled back[\s\S]*port 53 is closed\n +Rolled back to generation 1\./,
    );
    expect(lab.hosts.web1.notes).toEqual(all("first"));
    expect(await generationsOf(lab)).toEqual([1]);
    const told = {
      status: "failed",
      error: "health_check_failed",
      rolled_back: true,
      changed: false,
      generation: 1,
      system: lab.hosts.web1.running,
    };
    expect((await lab.cli(["history", "--json"])).json.hosts[0].jobs).toMatchObject([told]);
    expect(await (await lab.mcp()).callTool({ name: "deploy", arguments: { all: true } })).toMatchObject({
      isError: true,
      structuredContent: { hosts: [told] },
    });
  });

  test.each(["test", "boot"])(
    "restores both the running system and the boot default after an earlier %s",
    async (earlier) => {
      await using lab = await startChecked();
      await lab.repo.commit({ note: "earlier" });
      await lab.deploy("web1", "--action", earlier);
      const [before, generation] = [lab.hosts.web1.notes, lab.hosts.web1.generation];
      expect(before.running).not.toBe(before.profile);
      await lab.repo.commit({ note: "bad" });
      for (const action of ["switch", "test"]) {
        expect(await lab.deploy("web1", "--action", action)).toMatchObject({
          status: "failed",
          rolled_back: true,
          generation,
        });
        expect(lab.hosts.web1.notes).toEqual(before);
      }
    },
  );

  test("rolls back though the old generations were collected meanwhile", async () => {
    await using lab = await startChecked();
    const gate = lab.gate();
    await lab.repo.commit({ note: "bad", activate: gate.script });
    const result = lab.deploy("web1");
    await gate.reached();
    await run(
      ["nix-env", "-p", join(lab.hosts.web1.root, "nix/var/nix/profiles/system"), "--delete-generations", "old"],
      { env: lab.env },
    );
    const garbage = await run(["nix-store", "--add", lab.write("garbage", "")], { env: lab.env });
    await run(["nix-store", "--gc"], { env: lab.env });
    expect(existsSync(garbage)).toBe(false);
    gate.open();
    expect(await result).toMatchObject({ status: "failed", rolled_back: true });
    expect(lab.hosts.web1.notes).toEqual(all("first"));
  });

  test.each([
    [{ "no-rollback": true }, []],
    [{}, ["--no-rollback"]],
  ])("leaves the system in place with %j %j", async (flags, args) => {
    await using lab = await startChecked(flags);
    await lab.repo.commit({ note: "bad" });
    expect(await lab.deploy("web1", ...args)).toMatchObject({
      status: "failed",
      error: "health_check_failed",
      rolled_back: false,
      changed: true,
    });
    expect(lab.hosts.web1.notes).toEqual(all("bad"));
    expect((await lab.cli(["status"])).stdout).toContain("last switch failed");
  });

  test("takes the boot default from a system that an earlier boot had put there", async () => {
    await using lab = await startChecked();
    await lab.repo.commit({ note: "bad" });
    await lab.deploy("web1", "--action", "boot");
    expect((await lab.deploy("web1")).rolled_back).toBe(true);
    expect(lab.hosts.web1.notes).toEqual(all("first"));
  });

  test("does not wipe out an earlier failure by rolling back to it", async () => {
    await using lab = await startChecked();
    const flawed = await lab.repo.commit({ activate: "exit 4" });
    await lab.deploy("web1", "--no-rollback");
    await lab.repo.commit({ note: "bad" });
    expect((await lab.deploy("web1")).rolled_back).toBe(true);
    expect((await lab.deploy("web1", "--branch", flawed)).status).toBe("failed");
  });

  test("fails a deploy that changes nothing, too", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    await lab.hosts.web1.start({ "health-command": `test ! -e ${lab.path("sick")}`, "health-timeout": "1" });
    await lab.deploy("web1");
    lab.write("sick", "");
    expect(await lab.deploy("web1")).toMatchObject({
      status: "failed",
      error: "health_check_failed",
      rolled_back: false,
      changed: false,
    });
  });
});

test("checks are retried until they pass, and one that hangs is ended", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  let hits = 0;
  await using app = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch: ({ url }) =>
      url.endsWith("hang") ? new Promise(() => {}) : new Response("", { status: ++hits < 3 ? 503 : 200 }),
  });
  lab.defer(() => app.stop(true));
  await lab.hosts.web1.start({ "health-url": `${app.url}` });
  await lab.repo.commit({ note: "slow" });
  expect([(await lab.deploy("web1")).status, hits]).toEqual(["completed", 3]);

  await lab.hosts.web1.restart({
    "health-url": `${app.url}hang`,
    "health-command": `trap '' TERM; echo $$ > ${lab.path("pid")}; exec sleep 100`,
    "health-timeout": "1",
  });
  await lab.repo.commit();
  const result = await lab.deploy("web1");
  expect([result.rolled_back, result.message.match(/gave no answer/g).length]).toEqual([true, 2]);
  expect(isRunning(Number(readFileSync(lab.path("pid"), "utf8")))).toBe(false);
  await app.stop(true);
});

test.each([
  ["drops a check", "false", "true", "completed"],
  ["adds a check", "true", "false", "failed"],
])(
  "a commit that %s is judged by the listener that it brings, even one that starts late",
  async (_, old, next, status) => {
    await using lab = await Lab.start({
      web1: { flags: { "health-command": old, "health-timeout": old === "false" ? "60" : "1" } },
    });
    const [gate, host] = [lab.gate(), lab.hosts.web1];
    await lab.repo.commit({ activate: gate.script });
    const result = lab.deploy("web1");
    await gate.reached();
    await host.listener.stop();
    gate.open();
    await until(() =>
      /challenge|exited with/.test(
        readdirSync(host.jobDirs[0]).join() + readFileSync(join(host.jobDirs[0], "events.jsonl"), "utf8"),
      ),
    );
    await host.start({ "health-command": next });
    expect((await result).status).toBe(status);
  },
);

describe("a host that cannot open a new connection rolls back", () => {
  test("though its old connection is up", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [key, stranger] = [lab.path("host.nkey"), lab.path("stranger.nkey")];
    copyFileSync(lab.nats.key("listener"), key);
    writeKey(stranger);
    await lab.hosts.web1.start({ "nkey-file": key, "confirm-timeout": "3" });
    await lab.repo.commit({ activate: `cp ${stranger} ${key}` });
    const result = await lab.deploy("web1");
    expect(result).toMatchObject({
      error: "connection_lost",
      phase: "verify",
      rolled_back: true,
      message: expect.stringContaining("denies the key"),
    });
    expect(lab.hosts.web1.notes).toEqual(all("first"));
  });

  test("with no client and no listener, whatever was confirmed earlier", async () => {
    await using lab = await Lab.start({ web1: { flags: { "confirm-timeout": "3" } } });
    const [gate, host] = [lab.gate(), lab.hosts.web1];
    await lab.repo.commit({ activate: gate.script });
    const client = lab.spawn(["deploy.test.web1"]);
    await gate.reached();
    await Promise.all([client.stop("SIGKILL"), host.listener.stop()]);
    const checks = JSON.parse(readFileSync(join(host.stateDir, "checks.json"), "utf8"));
    writeFileSync(
      join(host.jobDirs[0], "confirmation.json"),
      JSON.stringify({ version: 1, nonce: "early", problem: null, checks }),
    );
    gate.open();
    await until(() => !isRunning(host.jobPid));
    expect(host.notes).toEqual(all("first"));
    await host.start();
    expect(await host.logs("finished")).toMatchObject({ error: "connection_lost", rolled_back: true });
  });
});

describe("someone else's switch", () => {
  test("that is under way stops a deploy before it touches anything", async () => {
    await using lab = await Lab.start();
    const gate = lab.gate();
    const byHand = lab.hosts.web1.rebuildByHand(
      "test",
      await lab.repo.commit({ note: "theirs", activate: gate.script }),
    );
    await gate.reached();
    await lab.repo.commit({ note: "ours" });
    expect(await lab.deploy("web1")).toMatchObject({
      status: "failed",
      error: "already_running",
      message: expect.stringContaining("Someone else"),
    });
    gate.open();
    await byHand;
    expect(lab.hosts.web1.notes).toEqual({ running: "theirs", profile: "first", boot: "first" });
  });

  test.each(["true", "false"])(
    "during the checks is neither undone nor taken for success (check: %s)",
    async (verdict) => {
      await using lab = await Lab.start({ web1: { stopped: true } });
      const gate = lab.gate();
      await lab.hosts.web1.start({ "health-command": `${gate.script}; ${verdict}`, "health-timeout": "6" });
      const theirs = await lab.repo.commit({ note: "theirs" });
      await lab.repo.commit({ note: "ours" });
      const result = lab.deploy("web1");
      await gate.reached();
      await lab.hosts.web1.rebuildByHand("switch", theirs);
      gate.open();
      expect(await result).toMatchObject({
        status: "failed",
        rolled_back: false,
        system: lab.hosts.web1.running,
        message: expect.stringContaining("Someone else"),
      });
      expect(lab.hosts.web1.notes).toEqual(all("theirs"));
    },
  );
});

test("a rollback that fails says so loudly, and still does what it can", async () => {
  await using lab = await startChecked();
  await lab.repo.commit({ note: "fragile", bootloader: `test ! -e ${lab.path("broken")}` });
  await lab.deploy("web1");
  await lab.repo.commit({ note: "bad", activate: `touch ${lab.path("broken")}` });
  const result = await lab.deploy("web1");
  expect(result).toMatchObject({ status: "failed", error: "rollback_failed", phase: "rollback", rolled_back: false });
  expect(result.message).toMatch(/^THE ROLLBACK FAILED[\s\S]*Failed to install bootloader[\s\S]*port 53 is closed/);
  expect(lab.hosts.web1.notes.running).toBe("fragile");
});

describe("hd-deploy rollback", () => {
  test("returns to what ran before, or to a generation, without git or a build", async () => {
    await using lab = await startChecked();
    const host = lab.hosts.web1;
    const rollback = async (...args) =>
      (await lab.cli(["rollback", "deploy.test.web1", "--json", ...args])).json.hosts[0];
    expect(await rollback()).toMatchObject({ status: "rejected", error: "no_such_generation" });
    for (const [note, action] of [
      ["second", "switch"],
      ["trial", "test"],
      ["third", "switch"],
      ["bad", "switch"],
      ["third", "switch"],
    ]) {
      await lab.repo.commit({ note });
      await lab.deploy("web1", "--action", action);
    }
    await lab.repo.daemon.stop();
    await run(["nix-store", "--gc"], { env: lab.env });
    const rebuilds = host.rebuilds;

    expect(await rollback()).toMatchObject({ status: "completed", changed: true, generation: 2 });
    expect(host.notes).toEqual({ running: "trial", profile: "second", boot: "second" });
    expect(await rollback("--to", "1")).toMatchObject({ status: "completed", message: "Back on generation 1" });
    expect(host.notes).toEqual(all("first"));
    expect(await rollback("--to", "9")).toMatchObject({
      status: "rejected",
      message: expect.stringContaining("It has 1, 2, 3."),
    });
    expect(host.rebuilds).toEqual(rebuilds);
    expect(readdirSync(join(host.stateDir, "roots")).length).toBeLessThanOrEqual(2);
  });

  test("goes one generation down after a switch by hand", async () => {
    await using lab = await Lab.start();
    await lab.repo.commit({ note: "deployed" });
    await lab.deploy("web1");
    await lab.hosts.web1.rebuildByHand("switch", await lab.repo.commit({ note: "by hand" }));
    await lab.cli(["rollback", "deploy.test.web1"]);
    expect(lab.hosts.web1.notes).toEqual(all("deployed"));
  });
});

test("rotation keeps the newest generations, and the booted and previous ones", async () => {
  await using lab = await Lab.start({ web1: { flags: { "keep-generations": "1", "keep-generations-for": "30d" } } });
  const deployAnother = () => lab.repo.commit().then(() => lab.deploy("web1"));
  for (const _ of [2, 3, 4]) await deployAnother();
  expect(await generationsOf(lab)).toEqual([1, 2, 3, 4]);
  await lab.hosts.web1.restart({ "keep-generations-for": [] });
  await deployAnother();
  expect(await generationsOf(lab)).toEqual([1, 4, 5]);
});

test("hooks run once around a deploy, across a restart, and are told its outcome", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [gate, host, file] = [lab.gate(), lab.hosts.web1, lab.path("hooks")];
  host.options.flags = {
    "health-command": CHECK,
    "health-timeout": "1",
    "pre-deploy-hook": `echo "pre $DEPLOY_ACTION $DEPLOY_COMMIT" >> ${file}; test ! -e ${lab.path("veto")}`,
    "post-deploy-hook": `echo "post $DEPLOY_STATUS $DEPLOY_ERROR $DEPLOY_ROLLED_BACK $DEPLOY_GENERATION" >> ${file}; echo unsent; exit 7`,
  };
  await host.start();
  const taken = () => {
    const lines = readFileSync(file, "utf8").trim().split("\n");
    rmSync(file);
    return lines;
  };

  const good = await lab.repo.commit({ activate: gate.script });
  const result = lab.deploy("web1");
  await gate.reached();
  await host.restart();
  gate.open();
  expect(await result).toMatchObject({
    status: "completed",
    warnings: ["the post-deploy hook exited with status 7: unsent"],
  });
  expect(taken()).toEqual([`pre switch ${good}`, "post completed  false 2"]);

  const bad = await lab.repo.commit({ note: "bad" });
  expect((await lab.deploy("web1")).phase).toBe("verify");
  expect(taken()).toEqual([`pre switch ${bad}`, "post failed health_check_failed true 2"]);
  lab.write("veto", "");
  expect(await lab.deploy("web1")).toMatchObject({ error: "hook_failed", changed: false });
  expect(taken().at(-1)).toBe("post failed hook_failed false 2");
});
