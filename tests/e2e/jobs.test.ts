import { describe, expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { isRunning, kill, readProc } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

const SWITCH = { action: "switch", revision: "master" };
const VIA_REBUILD = { activation: "nixos-rebuild" };
const rebuildProcesses = (lab) => lab.processes.filter((pid) => /\0build\0|onBuild/.test(readProc(pid, "cmdline")));

describe("a job outlives its listener", () => {
  test.each(["in mid-activation", "after the job has ended"])("which comes back %s", async (when) => {
    await using lab = await Lab.start();
    const [peer, gate, host] = [await lab.peer(), lab.gate(), lab.hosts.web1];
    await lab.repo.commit({ note: "new", bootloader: `${gate.script}; echo still here` });
    // Only a job that needs no new connection can end without a listener.
    const call = await peer.send("deploy.test.web1", {
      ...SWITCH,
      action: when === "in mid-activation" ? "switch" : "boot",
    });
    await gate.reached();
    await until(() => JSON.parse(readFileSync(join(host.jobDirs[0], "relay.json"), "utf8")).startSent);
    await host.listener.stop("SIGKILL");
    if (when === "in mid-activation") {
      await host.start();
      expect((await peer.ask("deploy.test.web1", SWITCH)).error).toBe("already_running");
      gate.open();
    } else {
      gate.open();
      await until(() => !isRunning(host.jobPid));
      await host.start();
    }
    expect(await call.final()).toMatchObject({ status: "completed", generation: 2 });
    expect(host.notes.boot).toBe("new");
    await host.restart();
    await peer.ask("deploy.test.web1", {});
    expect(call.statuses()).toEqual(["accepted", "started", "completed"]);
  });

  test("and NATS too, and hd-deploy gets the result that was sent while it was away", async () => {
    await using lab = await Lab.start();
    const [gate, host] = [lab.gate(), lab.hosts.web1];
    await lab.repo.commit({ activate: gate.script });
    const client = lab.spawn(["deploy.test.web1", "--json"]);
    await gate.reached();
    kill(client.pid, "SIGSTOP");
    await lab.nats.restart();
    gate.open();
    await until(() => JSON.parse(readFileSync(join(host.jobDirs[0], "relay.json"), "utf8")).resultSent);
    kill(client.pid, "SIGCONT");
    expect((await client.exited).json).toMatchObject({ ok: true, hosts: [{ status: "completed" }] });
  });
});

describe("a job that dies", () => {
  test("in its build is interrupted, leaves no builder, and frees the host", async () => {
    await using lab = await Lab.start();
    const gate = lab.gate();
    await lab.repo.commit({ build: gate.script });
    const result = lab.deploy("web1");
    await gate.reached();
    expect(rebuildProcesses(lab)).not.toEqual([]);
    kill(lab.hosts.web1.jobPid);
    expect(await result).toMatchObject({ status: "failed", error: "interrupted", phase: "build", changed: false });
    await until(() => rebuildProcesses(lab).length === 0);
    await lab.repo.commit();
    expect((await lab.deploy("web1")).status).toBe("completed");
  });

  test("just before its switch leaves no nixos-rebuild behind to undo the next deploy", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const gate = lab.gate();
    const slow = lab.write(
      "slow",
      `#!/bin/sh\nif [ "$1" = switch ]; then ${gate.script}; fi\nexec ${REBUILD} "$@"\n`,
      0o755,
    );
    await lab.hosts.web1.start({ ...VIA_REBUILD, "rebuild-command": slow });
    await lab.repo.commit();
    const result = lab.deploy("web1");
    await gate.reached();
    await until(() => readFileSync(join(lab.hosts.web1.jobDirs[0], "events.jsonl"), "utf8").includes('"session"'));
    kill(lab.hosts.web1.jobPid);
    expect((await result).error).toBe("interrupted");
    await until(() => !lab.processes.some((pid) => readProc(pid, "cmdline").includes("slow\0switch")));
  });

  test("in a power cut is interrupted, even if its pid is in use again", async () => {
    await using lab = await Lab.start();
    const [gate, host] = [lab.gate(), lab.hosts.web1];
    await lab.repo.commit({ activate: gate.script });
    const spared = new Set(lab.processes);
    const client = lab.spawn(["deploy.test.web1", "--json"]);
    await gate.reached();
    await host.listener.stop("SIGKILL");
    await until(
      () => lab.processes.filter((pid) => !spared.has(pid) && pid !== client.pid).map((pid) => kill(pid)).length === 0,
    );
    const file = join(host.jobDirs[0], "process.json");
    writeFileSync(file, readFileSync(file, "utf8").replace(/"pid":\d+/, `"pid":${process.pid}`));
    await host.start();
    expect((await client.exited).json.hosts).toMatchObject([
      { status: "failed", error: "interrupted", phase: "activate", system: host.running },
    ]);
    gate.open();
    expect(await lab.deploy("web1")).toMatchObject({ status: "completed", changed: true });
  });
});

describe("--timeout", () => {
  test("ends a build's whole tree, with children that ignore SIGTERM, leave the session or drop their environment", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const stubborn = lab.write(
      "stubborn",
      `#!/bin/sh\ntrap '' TERM\necho $$ >> ${lab.path("pids")}\nexec sleep 100\n`,
      0o755,
    );
    const command = lab.write(
      "rebuild",
      `#!/bin/sh\n${stubborn} &\n(setsid ${stubborn} &)\nenv -i PATH="$PATH" setsid ${stubborn} &\n${REBUILD} "$@"\n`,
      0o755,
    );
    await lab.hosts.web1.start({ timeout: "6", "rebuild-command": command });
    await lab.repo.commit({ build: `exec ${stubborn}` });
    expect(await lab.deploy("web1")).toMatchObject({
      status: "failed",
      error: "timeout",
      phase: "build",
      changed: false,
    });
    const pids = readFileSync(lab.path("pids"), "utf8").trim().split("\n").map(Number);
    expect(pids.map(isRunning)).toEqual([false, false, false, false]);
  });

  test("leaves an overdue activation running, and the host busy until it ends", async () => {
    await using lab = await Lab.start({ web1: { flags: { timeout: "8" } } });
    const gate = lab.gate();
    await lab.repo.commit({ note: "slow", activate: gate.script });
    const result = await lab.deploy("web1");
    expect(result).toMatchObject({ status: "failed", error: "timeout", phase: "activate" });
    expect(result.message).toContain("still runs");
    expect((await lab.deploy("web1")).error).toBe("already_running");
    gate.open();
    expect(await lab.hosts.web1.logs("finished_late")).toMatchObject({ status: "completed" });
    expect(await lab.deploy("web1")).toMatchObject({ status: "completed", changed: false });
    expect(lab.hosts.web1.notes.running).toBe("slow");
  });
});

describe("a failure says why", () => {
  test("for an evaluation error, without the trace", async () => {
    await using lab = await Lab.start({ web1: { flags: { "rebuild-arg": "--show-trace" } } });
    await lab.repo.commit({ evalError: "The option `services.ngnix' does not exist." });
    const { error, phase, message } = await lab.deploy("web1");
    expect([error, phase]).toEqual(["build_failed", "build"]);
    expect(message).toBe(
      "nixos-rebuild build exited with status 1.\nerror: The option `services.ngnix' does not exist.",
    );
  });

  test("for a build or a builder that a signal kills", async () => {
    await using lab = await Lab.start();
    await lab.repo.commit({ build: "kill -KILL $PPID" });
    expect((await lab.deploy("web1")).message).toMatch(/signal 9 \(Killed\)[\s\S]*out of memory/);

    const gate = lab.gate();
    await lab.repo.commit({ build: gate.script });
    const result = lab.deploy("web1");
    await gate.reached();
    kill(lab.processes.find((pid) => readProc(pid, "cmdline").includes("nixos-rebuild\0build")));
    expect((await result).message).toStartWith("nixos-rebuild build was killed by SIGKILL.");
  });

  test.each(["ng", "bash"])("for each way that a switch fails under the %s nixos-rebuild", async (flavour) => {
    await using lab = await Lab.start({ web1: { flags: VIA_REBUILD, env: { LAB_REBUILD_FLAVOUR: flavour } } });
    const cases = [
      [{ activate: "echo 'Pre-switch checks failed'; exit 1" }, 1, "--action boot, then reboot"],
      [{ bootloader: "echo 'No space left on device'; exit 1" }, 1, "/boot"],
      [{ activate: "echo 'snippet etc failed'; exit 2" }, 2, "snippet etc failed"],
      [{ activate: "echo 'warning: the following units failed: a.service'; exit 4" }, 4, "units failed: a.service"],
      [{ activate: "echo 'an init that is incompatible with this one'; exit 100" }, 100, "then reboot"],
    ];
    for (const [change, status, words] of cases) {
      await lab.repo.commit(change);
      const result = await lab.deploy("web1");
      expect(result).toMatchObject({
        status: "failed",
        error: "build_failed",
        phase: "activate",
        system: lab.hosts.web1.running,
      });
      expect(result.message).toContain(`exited with status ${flavour === "ng" ? status : 1}.`);
      expect(result.message).toContain(words);
      expect([result.rolled_back, lab.hosts.web1.notes]).toEqual([
        true,
        { running: "first", profile: "first", boot: "first" },
      ]);
    }
  });

  test("when the activation writes to /dev/stderr, which empties the output file", async () => {
    await using lab = await Lab.start();
    await lab.repo.commit({ activate: "sleep 0.3; echo 'secret db.key is missing' > /dev/stderr; exit 2" });
    expect((await lab.deploy("web1")).message).toContain("\nsecret db.key is missing\n");
  });

  test("after a flood of output, in bounded space", async () => {
    await using lab = await Lab.start();
    await lab.repo.commit({
      activate: "yes 'a line of noise' | head -c 300000000; echo; echo 'the last word'; exit 1",
    });
    const done = await lab.cli(["deploy.test.web1", "--verbose"]);
    expect(done.stdout).toMatch(/^ +the last word$/m);
    const sizes = readdirSync(lab.hosts.web1.jobDirs[0]).map(
      (name) => Bun.file(join(lab.hosts.web1.jobDirs[0], name)).size,
    );
    expect(Math.max(...sizes)).toBeLessThan(4_000_000);
  });
});

describe("completed is never false", () => {
  test("when nixos-rebuild exits 0 without switching", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const liar = lab.write("liar", `#!/bin/sh\n[ "$1" != build ] || exec ${REBUILD} "$@"\n`, 0o755);
    await lab.hosts.web1.start({ ...VIA_REBUILD, "rebuild-command": liar });
    await lab.repo.commit();
    for (const action of ["switch", "boot", "test"]) {
      expect(await lab.deploy("web1", "--action", action)).toMatchObject({
        status: "failed",
        error: "not_activated",
        changed: false,
      });
    }
  });

  test("when a failed switch has left the links on the new system", async () => {
    await using lab = await Lab.start({ web1: { flags: VIA_REBUILD } });
    await lab.repo.commit({ activate: "exit 2" });
    expect((await lab.deploy("web1", "--no-rollback")).status).toBe("failed");
    expect(lab.hosts.web1.generation).toBe(2);
    expect((await lab.deploy("web1")).status).toBe("failed");
  });
});

test("a deploy that would change nothing is skipped, and no other", async () => {
  await using lab = await Lab.start({ web1: { flags: VIA_REBUILD } });
  const host = lab.hosts.web1;
  const ran = async (...args) => {
    const before = host.actions.length;
    const { status, changed } = await lab.deploy("web1", ...args);
    expect(status).toBe("completed");
    return [changed, ...host.actions.slice(before)];
  };
  await lab.repo.commit({ note: "new" });
  expect(await ran("--action", "test")).toEqual([true, "build", "test"]);
  expect(await ran("--action", "test")).toEqual([false]);
  expect(await ran()).toEqual([true, "build", "switch"]);
  expect(await ran()).toEqual([false]);
  expect(await ran("--force")).toEqual([false, "build", "switch"]);
  await lab.repo.commit({ note: "new" });
  expect(await ran()).toEqual([false, "build"]);
  await host.rebuildByHand("test", lab.first);
  expect(await ran()).toEqual([true, "build", "switch"]);
  await host.restart({ "rebuild-arg": "--impure" });
  await ran();
  expect(await ran()).toEqual([false, "build", "switch"]);
});

test("a root that a killed job's Nix leaves late goes with the next job", async () => {
  await using lab = await Lab.start();
  await lab.deploy("web1");
  const link = join(lab.hosts.web1.jobDirs[0], "result");
  await until(() => !existsSync(link));
  symlinkSync(lab.hosts.web1.running, link);
  await lab.deploy("web1");
  expect(existsSync(link)).toBe(false);
});

test("a new kernel is reported as a reboot, and no job keeps a garbage collector root", async () => {
  await using lab = await Lab.start();
  await lab.repo.commit();
  expect((await lab.deploy("web1")).reboot_required).toBe(false);
  await lab.repo.commit({ kernel: "6.12" });
  expect((await lab.deploy("web1")).reboot_required).toBe(true);
  await until(() => lab.hosts.web1.jobDirs.every((dir) => !existsSync(join(dir, "result"))));
});
