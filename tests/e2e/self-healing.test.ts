import { describe, expect, test } from "bun:test";
import { appendFileSync, copyFileSync, existsSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { writeKey } from "../lab/nats.ts";
import { kill, readProc } from "../lab/processes.ts";
import { all, askedToReboot, deployNew, generationsOf, onWeb1, REBOOTS } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";

const lastJob = async (lab) => (await onWeb1(lab, "history")).jobs[0];

/** Starts a deploy, and holds it in one of its steps. */
async function heldAt(step, lab, flags = {}, ...args) {
  const gate = lab.gate();
  await lab.hosts.web1.start({ ...flags, ...(step === "verify" && { "health-command": gate.script }) });
  await lab.repo.commit({
    note: "new",
    ...{ try: { activate: gate.script }, commit: { bootloader: gate.script } }[step],
  });
  const client = lab.spawn(["deploy.test.web1", "--json", ...args]);
  await gate.reached();
  return { gate, client, result: client.exited.then(({ stdout }) => stdout && client.json.hosts[0]) };
}

const STEPS = [
  ["try", "direct"],
  ["verify", "direct"],
  ["commit", "direct"],
  ["try", "nixos-rebuild"],
];

describe.each(STEPS)("in the %s step, with --activation %s,", (step, activation) => {
  test("a killed job is rolled back, and the client hears what now runs", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, old] = [lab.hosts.web1, lab.hosts.web1.running];
    const { gate, result } = await heldAt(step, lab, { activation });
    kill(host.jobPid);
    gate.open();
    expect(await result).toMatchObject({ status: "failed", error: "interrupted", rolled_back: true, system: old });
    expect([host.notes, await generationsOf(lab)]).toEqual([all("first"), [1]]);
    expect(await lab.deploy("web1")).toMatchObject({ status: "completed", changed: true });
  });

  test("a power cut ends on the old system, with no client and a torn journal", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const host = lab.hosts.web1;
    const { client } = await heldAt(step, lab, { activation });
    await client.stop("SIGKILL");
    await host.cutPower();
    appendFileSync(`${host.stateDir}/journal.jsonl`, '{"version":1,"type":"fini');
    expect(host.notes.running).toBe(activation === "direct" ? "first" : "new");
    await host.start();
    expect(await host.logs("finished")).toMatchObject({ error: "interrupted", rolled_back: true });
    expect(host.notes).toEqual(all("first"));
    expect(await onWeb1(lab, "status")).toMatchObject({ unsettled: false, switched_by_hand: false });
  });
});

test("a power cut in the trial of a system that was the boot default already does not leave it running", async () => {
  await using lab = await Lab.start();
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  await deployNew(lab, { note: "untried", activate: gate.script }, "--action", "boot");
  const result = lab.deploy("web1");
  await gate.reached();
  await host.reboot();
  expect(await result).toMatchObject({ error: "interrupted", rolled_back: true });
  expect(host.notes).toEqual({ ...all("untried"), running: "first" });
});

test("a job that is killed while it rolls back for an earlier one is carried on too", async () => {
  await using lab = await Lab.start();
  const [host, trying, returning] = [lab.hosts.web1, lab.gate(), lab.gate()];
  await deployNew(lab, { note: "old", activate: `[ ! -e ${lab.path("armed")} ] || { ${returning.script}; }` });
  lab.write("armed", "");
  const result = deployNew(lab, { activate: trying.script });
  for (const gate of [trying, returning]) {
    await gate.reached();
    kill(host.jobPid);
    gate.open();
  }
  expect(await result).toMatchObject({ error: "interrupted", rolled_back: true });
  expect(host.notes).toEqual(all("old"));
});

test("a killed job is left alone under --no-rollback, and after its change was verified", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [host, hook] = [lab.hosts.web1, lab.gate()];
  const { gate, result } = await heldAt("verify", lab, { "post-deploy-hook": hook.script }, "--no-rollback");
  kill(host.jobPid);
  expect(await result).toMatchObject({ error: "interrupted", rolled_back: false, changed: true });
  expect([host.notes, (await onWeb1(lab, "status")).unsettled]).toEqual([{ ...all("first"), running: "new" }, true]);

  gate.open();
  const verified = lab.deploy("web1");
  await hook.reached();
  kill(host.jobPid);
  expect(await verified).toMatchObject({ error: "interrupted", message: expect.stringContaining("on generation 2") });
  expect([host.notes, (await onWeb1(lab, "status")).unsettled]).toEqual([all("new"), false]);
});

describe("cancel --force", () => {
  test.each(STEPS)("ends a job that hangs in the %s step (%s), and rolls back", async (step, activation) => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const { result } = await heldAt(step, lab, { activation });
    expect(await onWeb1(lab, "cancel")).toMatchObject({
      error: "too_late",
      message: expect.stringContaining("--force"),
    });
    expect(await onWeb1(lab, "cancel", "--force")).toMatchObject({ status: "completed", rolled_back: true });
    expect(await result).toMatchObject({ status: "failed", error: "cancelled", rolled_back: true });
    expect(lab.hosts.web1.notes).toEqual(all("first"));
    await until(
      () => !lab.processes.some((pid) => /switch-to-conf|\/bin\/sh\0-c\0touch/.test(readProc(pid, "cmdline"))),
    );
  });

  test("takes the boot default from a system whose activation hangs", async () => {
    await using lab = await Lab.start();
    const gate = lab.gate();
    await deployNew(lab, "A");
    await deployNew(lab, { note: "hangs", activate: gate.script }, "--action", "boot");
    const result = lab.deploy("web1");
    await gate.reached();
    await onWeb1(lab, "cancel", "--force");
    expect([(await result).rolled_back, lab.hosts.web1.notes]).toEqual([true, all("A")]);
  });

  test("ends one whose client was told of a timeout, and the history says so", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const { result } = await heldAt("try", lab, { timeout: "5" }, "--build-timeout", "2m");
    expect((await result).error).toBe("timeout");
    expect((await onWeb1(lab, "cancel", "--force")).status).toBe("completed");
    expect(await lastJob(lab)).toMatchObject({ error: "cancelled", rolled_back: true });
    expect((await deployNew(lab, "next", "--build-timeout", "2m")).error).not.toBe("already_running");
  });
});

describe("a rollout's reboot", () => {
  const rollOut = (lab, change) => deployNew(lab, change, "--action", "boot", "--reboot");
  const rebootWhenAsked = (host) => askedToReboot(host).then(() => host.reboot());

  test("that comes up ill goes back to the old system, and reboots into it", async () => {
    await using lab = await Lab.start({ web1: { flags: REBOOTS } });
    const host = lab.hosts.web1;
    await deployNew(lab, "good");
    await deployNew(lab, "bad, and left running", "--no-rollback");
    const result = rollOut(lab, "bad");
    for (const _ of ["there", "back"]) await rebootWhenAsked(host);
    expect(await result).toMatchObject({
      error: "health_check_failed",
      rolled_back: true,
      rebooted: true,
      generation: 2,
    });
    expect([host.notes, await generationsOf(lab)]).toEqual([all("good"), [1, 2]]);
    expect((await result).message).not.toContain("an earlier one is used");
  });

  test("of a system that was deployed earlier goes back to the one before it, on the kernel that had booted", async () => {
    await using lab = await Lab.start({ web1: { flags: REBOOTS } });
    const host = lab.hosts.web1;
    for (const change of ["A", { note: "B", kernel: "6.12" }, { note: "X", kernel: "6.12" }])
      await deployNew(lab, change);
    const result = lab.deploy("web1", "--reboot");
    await askedToReboot(host);
    await host.cutPower();
    await host.start({ "health-command": "false" });
    await rebootWhenAsked(host);
    expect(await result).toMatchObject({ error: "health_check_failed", rolled_back: true, changed: true });
    expect(host.notes).toEqual(all("A"));
    await host.restart();
    expect((await lab.deploy("web1")).warnings).toEqual(["this system came up ill when it last booted here"]);
  });

  test("never goes back to a system that has failed, or that a rollback has left", async () => {
    await using lab = await Lab.start({ web1: { flags: REBOOTS } });
    const host = lab.hosts.web1;
    for (const note of ["older", "A"]) await deployNew(lab, note);
    await deployNew(lab, { note: "unwanted", kernel: "6.12" });
    await host.reboot();
    await onWeb1(lab, "rollback");
    const result = rollOut(lab, { note: "bad", kernel: "6.12" });
    for (const _ of ["there", "back"]) await rebootWhenAsked(host);
    expect([(await result).rolled_back, host.notes]).toEqual([true, all("A")]);

    // An outage during a reboot that changes nothing is no reason to leave the system.
    const again = deployNew(lab, "A", "--reboot");
    await askedToReboot(host);
    await host.cutPower();
    await host.start({ "health-command": "false" });
    await until(async () => existsSync(`${host.root}/rebooting`) || (await lastJob(lab)).status !== "running");
    expect(existsSync(`${host.root}/rebooting`)).toBe(false);
    expect([(await again).rolled_back, host.notes]).toEqual([false, all("A")]);
  });

  test("is needed after --action boot even where that system runs, since nothing has verified it", async () => {
    await using lab = await Lab.start({ web1: { flags: REBOOTS } });
    const host = lab.hosts.web1;
    await deployNew(lab, "bad", "--no-rollback");
    const result = lab.deploy("web1", "--action", "boot", "--reboot=if-needed");
    for (const _ of ["there", "back"]) await rebootWhenAsked(host);
    expect(await result).toMatchObject({ error: "health_check_failed", rolled_back: true, generation: 1 });
    expect((await result).warnings).toEqual(["this system has failed its checks here before"]);
  });

  test("that is cut off from NATS goes back, once, though the old system is cut off too", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, key] = [lab.hosts.web1, lab.path("host.nkey")];
    copyFileSync(lab.nats.key("listener"), key);
    host.options.flags = { ...REBOOTS, "nkey-file": key, "confirm-timeout": "2" };
    await host.start();
    const result = rollOut(lab, "new");
    for (const _ of ["there", "back"]) {
      await askedToReboot(host);
      writeKey(key);
      await host.cutPower();
      host.launch();
    }
    expect(await host.logs("finished")).toMatchObject({ error: "connection_lost", rolled_back: true });
    expect([host.notes, existsSync(`${host.root}/rebooting`)]).toEqual([all("first"), false]);
    copyFileSync(lab.nats.key("listener"), key);
    expect(await result).toMatchObject({ error: "connection_lost", rolled_back: true });
  });

  test("whose checks are cut short by a crash goes back too", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, gate] = [lab.hosts.web1, lab.gate()];
    host.options.flags = { ...REBOOTS, "health-command": gate.script, "health-timeout": "60" };
    await host.start();
    const result = rollOut(lab, "new");
    await rebootWhenAsked(host);
    await gate.reached();
    await host.reboot();
    await rebootWhenAsked(host);
    expect(await result).toMatchObject({ error: "interrupted", rolled_back: true });
    expect(host.notes).toEqual(all("first"));
  });
});
