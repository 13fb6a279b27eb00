import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { all, deployNew, generationsOf, onWeb1, startChecked } from "../lab/scenes.ts";
import { describeUnless } from "../lab/skip.ts";

const BOTH_WAYS = ["direct", "nixos-rebuild"];

test("by default a deploy evaluates once, and moves the boot default only after the checks", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } }, { tools: { "nixos-rebuild": readFileSync(REBUILD) } });
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  await host.start({ "rebuild-command": [], activation: [], "health-command": gate.script });
  const result = deployNew(lab, "new");
  await gate.reached();
  expect(host.notes).toEqual({ running: "new", profile: "first", boot: "first" });
  gate.open();
  expect(await result).toMatchObject({ status: "completed", message: "Switched to generation 2", changed: true });
  expect([host.notes, host.actions, host.switches]).toEqual([all("new"), ["build"], ["test new", "boot new"]]);

  await deployNew(lab, "trial", "--action", "test");
  await deployNew(lab, "next", "--action", "boot");
  await deployNew(lab, "dry", "--action", "dry-activate");
  expect(host.switches.slice(2)).toEqual(["test trial", "boot next", "dry-activate dry"]);
  expect(host.notes).toEqual({ running: "trial", profile: "next", boot: "next" });

  await host.restart({ activation: [] });
  await deployNew(lab, "with a command of the user's");
  expect(host.actions.slice(-2)).toEqual(["build", "switch"]);
});

test("a system that fails never reaches the bootloader, even when it is left running", async () => {
  await using lab = await startChecked();
  const host = lab.hosts.web1;
  for (const change of ["bad", { note: "broken", activate: "exit 2" }, { note: "other init", init: "2" }]) {
    expect(await deployNew(lab, change)).toMatchObject({ status: "failed", rolled_back: true, changed: false });
    expect(host.notes).toEqual(all("first"));
  }
  expect((await lab.deploy("web1")).message).toContain("--action boot");
  expect((await deployNew(lab, "bad", "--no-rollback")).message).toContain("boot default is still the earlier one");
  expect(host.notes).toEqual({ ...all("first"), running: "bad" });
  expect(host.switches.filter((line) => !line.startsWith("test"))).toEqual([]);
  expect((await lab.deploy("web1")).status).toBe("failed");
  expect(await onWeb1(lab, "rollback")).toMatchObject({ status: "completed", message: "Back on generation 1" });
});

test("a bootloader that fails takes the verified system back too", async () => {
  await using lab = await Lab.start();
  expect(await deployNew(lab, { bootloader: "exit 1" })).toMatchObject({ phase: "commit", rolled_back: true });
  expect([lab.hosts.web1.notes, await generationsOf(lab)]).toEqual([all("first"), [1]]);
});

test.each(BOTH_WAYS)("a refused switch or a full /boot is not held against the system (%s)", async (activation) => {
  await using lab = await Lab.start({ web1: { flags: { activation }, env: { LAB_REBUILD_FLAVOUR: "bash" } } });
  const host = lab.hosts.web1;
  const warnings = async () => (await lab.deploy("web1", "--action", "boot")).warnings ?? [];
  expect((await deployNew(lab, { bootloader: `test -e ${lab.path("room")}` })).rolled_back).toBe(true);
  lab.write("room", "");
  expect(await warnings()).toEqual([]);
  expect((await deployNew(lab, { activate: "exit 2" })).rolled_back).toBe(true);
  expect(await warnings()).toEqual(["this system has failed its checks here before"]);

  expect((await deployNew(lab, { note: "new init", init: "2" })).message).toContain("--action boot");
  expect(await warnings()).toEqual([]);
  await host.reboot();
  await deployNew(lab, { note: "later", init: "2" });
  expect((await onWeb1(lab, "rollback", "--action", "boot")).status).toBe("completed");
  expect(host.notes.boot).toBe("new init");
});

test("a deploy does not take a switch by hand for done, because its links move before it can fail", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  await deployNew(lab, "old");
  const commit = await lab.repo.commit({ note: "new", bootloader: `test -e ${lab.path("room")}` });
  await expect(host.rebuildByHand("switch", commit)).rejects.toThrow("bootloader");
  expect((await lab.deploy("web1", "--action", "test")).status).toBe("completed");
  expect(host.notes).toEqual({ ...all("new"), boot: "old" });
  lab.write("room", "");
  expect([(await lab.deploy("web1")).status, host.notes]).toEqual(["completed", all("new")]);
  expect((await lab.deploy("web1")).message).toContain("Already running");

  await expect(host.rebuildByHand("switch", await lab.repo.commit({ activate: "exit 2" }))).rejects.toThrow();
  expect((await lab.deploy("web1")).status).toBe("failed");
});

test.each([
  ["theirs", { status: "failed", error: "not_activated", rolled_back: false }],
  ["ours", { status: "completed" }],
])("a switch by hand to %s during the checks keeps its place as the boot default", async (note, outcome) => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  await host.start({ "health-command": gate.script });
  const byHand = await lab.repo.commit({ note });
  const result = deployNew(lab, "ours");
  await gate.reached();
  await host.rebuildByHand("switch", byHand);
  gate.open();
  expect(await result).toMatchObject(outcome);
  expect(host.notes).toEqual(all(note));
});

describe.each(BOTH_WAYS)("with --activation %s", (activation) => {
  test("a service's words about a lock do not turn rollback off", async () => {
    await using lab = await startChecked({ activation });
    for (const line of ["app[7]: Could not acquire lock on /var/lib/app/db", "Could not acquire lock"]) {
      expect(await deployNew(lab, { activate: `echo '${line}'; exit 4` })).toMatchObject({ rolled_back: true });
      expect(lab.hosts.web1.notes).toEqual(all("first"));
    }
  });

  test("a full /boot gets room from old generations, and a second try", async () => {
    await using lab = await Lab.start({ web1: { flags: { activation } } });
    for (const note of ["2", "3", "4"]) await deployNew(lab, note);
    const bootloader = `[ $(ls "$root"/nix/var/nix/profiles | grep -c link) -lt 5 ] || { echo 'No space left on device'; exit 1; }`;
    expect(await deployNew(lab, { note: "5", bootloader })).toMatchObject({ status: "failed", rolled_back: true });
    expect(await generationsOf(lab)).toEqual([1, 2, 3, 4]);
    await lab.hosts.web1.restart({ "keep-generations": "2" });
    expect(await lab.deploy("web1")).toMatchObject({
      status: "completed",
      warnings: [expect.stringContaining("2 old")],
    });
    expect([lab.hosts.web1.notes, await generationsOf(lab)]).toEqual([all("5"), [1, 4, 5]]);
  });

  test("a host stays in its specialisation, and warns when a commit has none", async () => {
    await using lab = await startChecked({ activation });
    const host = lab.hosts.web1;
    const withGpu = (note) => ({ note, specialisations: { gpu: {} } });
    await deployNew(lab, withGpu("a"));
    await host.reboot(`${host.profile}/specialisation/gpu`);
    expect((await onWeb1(lab, "status")).switched_by_hand).toBe(false);

    await deployNew(lab, withGpu("trial"), "--action", "test");
    expect((await deployNew(lab, withGpu("b"))).message).toContain("in the specialisation gpu");
    expect(host.notes).toMatchObject({ running: "b+gpu", profile: "b" });
    expect(await lab.deploy("web1")).toMatchObject({ status: "completed", changed: false });
    expect(await deployNew(lab, withGpu("bad"))).toMatchObject({ rolled_back: true });
    expect(host.notes).toMatchObject({ running: "b+gpu", profile: "b" });
    expect((await deployNew(lab, "plain")).warnings).toEqual([expect.stringContaining('no specialisation "gpu"')]);
    await onWeb1(lab, "rollback");
    expect(host.notes).toMatchObject({ running: "b+gpu", profile: "b" });
  });

  test("--specialisation works as a flag and as a --rebuild-arg, and --flake-attribute may have dots", async () => {
    await using lab = await Lab.start({ web1: { stopped: true, env: { LAB_REBUILD_FLAVOUR: "bash" } } });
    const host = lab.hosts.web1;
    const named = { activation, "flake-attribute": "web1.example.com" };
    const change = { flakeAttribute: "web1.example.com", specialisations: { gpu: {}, lean: {} } };
    await host.start({ ...named, specialisation: "gpu" });
    await deployNew(lab, { note: "a", ...change });
    expect(host.notes.running).toBe("a+gpu");
    await host.restart({ ...named, "rebuild-arg": ["--specialisation", "lean"] });
    expect(await lab.deploy("web1")).toMatchObject({ status: "completed", changed: true });
    expect(await deployNew(lab, { note: "b", ...change }, "--action", "boot")).toMatchObject({ status: "completed" });
    expect(host.notes).toEqual({ ...all("b"), running: "a+lean" });
  });
});

test("the listener refuses a --rebuild-arg with which no deploy could work", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  for (const [args, words] of [
    [["--build-host", "big"], "remote builders"],
    [["--profile-name=test"], "system profile only"],
    [["--target-host", "other"], "on that host"],
    [["--specialisation"], "has no name"],
    [["--install-bootloader"], "--activation direct cannot honour"],
  ]) {
    const done = await lab.hosts.web1.launch({ "rebuild-arg": args }).exited;
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining(words)]);
  }
});

test("--build-timeout replaces the host's limit for one build, in a rollout too", async () => {
  await using lab = await Lab.start({ web1: { flags: { timeout: "4" } } });
  const slow = (note) => ({ note, build: "sleep 4.5" });
  expect(await deployNew(lab, slow("a"))).toMatchObject({
    error: "timeout",
    message: expect.stringContaining("--build-timeout"),
  });
  await lab.hosts.web1.restart({ timeout: "600" });
  const gate = lab.gate();
  expect((await deployNew(lab, { build: gate.script }, "--build-timeout", "1", "--batch", "1")).error).toBe("timeout");
  await lab.hosts.web1.restart();
  // Only the build, because a busy machine could make any other step outlast so short a limit.
  expect((await deployNew(lab, slow("b"), "--build-timeout", "2m")).phase).not.toBe("build");
  expect(lab.hosts.web1.switches).toContain("test b");
});

describeUnless(process.getuid() !== 0 && "pretending to be NixOS needs root", "under --system-root on NixOS", () => {
  test("a real NixOS system is never activated", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const host = lab.hosts.web1;
    lab.write("etc/NIXOS", "");
    const asNixos = `mount -t overlay overlay -o lowerdir=${lab.path("etc")}:/etc /etc; exec "$@"`;
    host.options.prefix = ["unshare", "--mount", "sh", "-ec", asNixos, "sh"];
    await host.start();
    await lab.repo.commit({ note: "real", files: { "nixos-version": "24.05" } });
    for (const action of ["switch", "boot", "dry-activate"])
      expect((await lab.deploy("web1", "--action", action)).message).toContain("this very machine");
    expect([host.switches.filter((line) => line.endsWith("real")), host.notes]).toEqual([[], all("first")]);
  });
});
