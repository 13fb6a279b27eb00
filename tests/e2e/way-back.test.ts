import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { kill, run } from "../lab/processes.ts";
import { all, CHECK, CHECKED, deployNew, onWeb1, startChecked } from "../lab/scenes.ts";

const rollback = (lab, ...args) => onWeb1(lab, "rollback", ...args);
const stays = (words) => ({ status: "completed", changed: false, message: expect.stringContaining(words) });

test("a switch by hand is a change, even after a deploy has found its system in place", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  for (const note of ["A", "B"]) await deployNew(lab, note);
  await host.rebuildByHand("switch", await lab.repo.commit({ note: "C" }));
  expect((await lab.deploy("web1")).changed).toBe(false);
  await rollback(lab);
  expect(host.notes).toEqual(all("B"));

  for (const note of ["D", "E"]) await host.rebuildByHand("switch", await lab.repo.commit({ note }));
  await rollback(lab);
  expect(host.notes).toEqual(all("D"));
});

test("after a job that was killed, it stays where it is, and never lands on a system that it has fled", async () => {
  await using lab = await startChecked();
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  for (const note of ["A", "B"]) await deployNew(lab, note);
  await rollback(lab);
  await deployNew(lab, "C");
  const killed = deployNew(lab, { activate: `${gate.script}; exit 1` });
  await gate.reached();
  kill(host.jobPid);
  gate.open();
  expect((await killed).error).toBe("interrupted");
  expect(await rollback(lab)).toMatchObject(stays("stays on generation 4"));
  expect(host.notes).toEqual(all("C"));
  await rollback(lab);
  expect(host.notes).toEqual(all("A"));
});

test("--job takes back what that job has changed, and nothing else", async () => {
  await using lab = await startChecked();
  const host = lab.hosts.web1;
  const a = await deployNew(lab, "A");
  const unbuilt = await deployNew(lab, { build: "exit 1" });
  expect(await rollback(lab, "--job", unbuilt.id)).toMatchObject(stays("That job changed nothing"));
  const rollout = (await lab.cli(["deploy.test.web1", "--batch", "1", "--json"])).json;
  expect(await rollback(lab, "--job", rollout.id)).toMatchObject(stays("That job changed nothing"));
  const ill = await deployNew(lab, "bad");
  expect(await rollback(lab, "--job", ill.id)).toMatchObject(stays("rolled back already"));
  expect(host.notes).toEqual(all("A"));

  const b = await deployNew(lab, "B");
  expect(await rollback(lab, "--job", a.id)).toMatchObject({
    error: "too_late",
    message: expect.stringContaining(b.id),
  });
  expect((await rollback(lab, "--job", "never-ran")).error).toBe("unknown_job");
  expect(await rollback(lab, "--job", b.id.slice(0, 8))).toMatchObject({ status: "completed", changed: true });
  expect(await rollback(lab, "--job", b.id)).toMatchObject(stays("undone already"));
  expect(host.notes).toEqual(all("A"));
  expect((await lab.cli(["rollback", "web1", "--job", a.id, "--to", "1"])).code).toBe(2);
});

test("across a new init, and with --action boot, it moves the boot default and asks for a reboot", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  const needsReboot = { status: "completed", reboot_required: true, message: expect.stringContaining("Reboot") };
  await deployNew(lab, { note: "new", init: "2" }, "--action", "boot");
  await host.reboot();
  expect(await rollback(lab)).toMatchObject(needsReboot);
  expect(host.notes).toEqual({ ...all("first"), running: "new" });

  await host.reboot();
  await deployNew(lab, "later");
  const switches = host.switches.length;
  expect(await rollback(lab, "--action", "boot")).toMatchObject(needsReboot);
  expect([host.notes, host.switches.slice(switches)]).toEqual([{ ...all("first"), running: "later" }, ["boot first"]]);
});

test.each([
  ["test", "boot"],
  ["boot", "test"],
])("--action %s and then --action %s add up to one rollback", async (first, second) => {
  await using lab = await Lab.start();
  await deployNew(lab, "new");
  for (const action of [first, second]) expect((await rollback(lab, "--action", action)).status).toBe("completed");
  expect(lab.hosts.web1.notes).toEqual(all("first"));
});

test("it does not lead to the generation of a job that a switch by hand has overtaken", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  await host.start({ activation: "nixos-rebuild", "health-command": gate.script });
  const theirs = await lab.repo.commit({ note: "theirs" });
  const result = deployNew(lab, "never verified");
  await gate.reached();
  await host.rebuildByHand("switch", theirs);
  gate.open();
  expect((await result).error).toBe("not_activated");
  expect((await rollback(lab)).status).toBe("completed");
  expect(host.notes).toEqual(all("first"));
});

test("no hook can veto it", async () => {
  await using lab = await Lab.start();
  await deployNew(lab, "new");
  await lab.hosts.web1.restart({ "pre-deploy-hook": "echo never; exit 1" });
  expect(await rollback(lab)).toMatchObject({ status: "completed", warnings: [expect.stringContaining("never")] });
  expect(lab.hosts.web1.notes).toEqual(all("first"));
});

test("it returns to a system that has failed here only if that is asked for by name", async () => {
  await using lab = await startChecked();
  const host = lab.hosts.web1;
  await deployNew(lab, "bad", "--no-rollback");
  const mended = await deployNew(lab, "mended");
  expect(await rollback(lab)).toMatchObject({ error: "health_check_failed", rolled_back: true });
  expect(host.notes).toEqual(all("mended"));
  expect(await rollback(lab, "--job", mended.id)).toMatchObject({ error: "health_check_failed", rolled_back: false });
  expect(host.notes).toEqual({ ...all("first"), running: "bad" });
});

test("it refuses rather than guess when the way back has been collected", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  await deployNew(lab, "A");
  await host.rebuildByHand("switch", await lab.repo.commit({ note: "by hand" }));
  await run(["nix-env", "-p", `${host.root}/nix/var/nix/profiles/system`, "--delete-generations", "2"], {
    env: lab.env,
  });
  await run(["nix-store", "--gc"], { env: lab.env });
  expect(await rollback(lab)).toMatchObject({ error: "no_such_generation", message: expect.stringContaining("--to") });
  expect(host.notes).toEqual(all("by hand"));
});

test("a config file's action and force are for deploys, and neither a rollback nor a cancel takes them", async () => {
  await using lab = await Lab.start();
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  lab.write("home/.config/homelab-deploy/config.toml", 'action = "test"\nforce = true\n');
  const result = deployNew(lab, { note: "new", activate: gate.script }, "--action", "switch");
  await gate.reached();
  expect((await onWeb1(lab, "cancel")).error).toBe("too_late");
  gate.open();
  await result;
  await rollback(lab);
  expect(host.notes).toEqual(all("first"));
});

test("after the boot menu has started the earlier generation, it makes that the default", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  const { system } = await deployNew(lab, "A");
  await deployNew(lab, "B");
  await host.reboot(system);
  await rollback(lab);
  expect(host.notes).toEqual(all("A"));
});

test("a return to the good system that fails for an outside reason leaves it the boot default", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const host = lab.hosts.web1;
  await host.start({ ...CHECKED, "health-command": [CHECK, `test ! -e ${lab.path("outage")}`] });
  const { commit } = await deployNew(lab, "A");
  await deployNew(lab, "bad", "--no-rollback");
  lab.write("outage", "");
  expect((await lab.deploy("web1", "--branch", commit)).status).toBe("failed");
  expect(host.notes).toEqual({ ...all("A"), running: "bad" });
});

test("a job's change can be undone in two halves, and a rollback that was cut short can be repeated", async () => {
  await using lab = await Lab.start();
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  await deployNew(lab, { note: "A", activate: `[ ! -e ${lab.path("armed")} ] || { ${gate.script}; }` });
  await deployNew(lab, "B");
  lab.write("armed", "");
  const cut = rollback(lab);
  await gate.reached();
  await host.reboot();
  gate.open();
  expect((await cut).error).toBe("interrupted");
  await rollback(lab);
  expect(host.notes).toEqual(all("A"));

  const { id } = await deployNew(lab, "C");
  await rollback(lab, "--job", id, "--action", "test");
  await rollback(lab, "--job", id);
  expect(host.notes).toEqual(all("A"));
});

test("a system that has failed does not stay or become the boot default, though it has once booted", async () => {
  await using lab = await startChecked();
  const host = lab.hosts.web1;
  const { system } = await deployNew(lab, "A");
  await deployNew(lab, "bad", "--action", "boot");
  await host.reboot();
  await host.reboot(system);
  expect((await lab.deploy("web1")).rolled_back).toBe(true);
  expect(host.notes).toEqual(all("A"));

  await deployNew(lab, "bad too", "--action", "boot");
  await lab.deploy("web1", "--no-rollback");
  expect(await rollback(lab)).toMatchObject({
    status: "completed",
    warnings: [expect.stringContaining("has failed here")],
  });
  expect(host.notes).toEqual(all("A"));
});

test("it does not make a system that has failed the boot default untried", async () => {
  await using lab = await startChecked({ activation: "nixos-rebuild" });
  await deployNew(lab, "bad", "--no-rollback");
  await deployNew(lab, "mended");
  expect((await rollback(lab, "--action", "boot")).message).toContain("has failed its checks here");
  expect(lab.hosts.web1.notes).toEqual(all("mended"));
});

test("it warns where the system that it leaves was the boot default before, and so stays that", async () => {
  await using lab = await Lab.start();
  const { generation } = await deployNew(lab, "A");
  await deployNew(lab, "B", "--action", "boot");
  await lab.deploy("web1");
  expect((await rollback(lab)).warnings).toEqual([expect.stringContaining(`--to ${generation} `)]);
  expect((await rollback(lab, "--to", `${generation}`)).warnings).toBeUndefined();
  expect(lab.hosts.web1.notes).toEqual(all("A"));
});
