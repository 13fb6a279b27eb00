import { beforeAll, expect, test } from "bun:test";
import { readdirSync } from "node:fs";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { Lab } from "../lab/lab.ts";
import { binary, kill, Process, REPOSITORY } from "../lab/processes.ts";
import { buildRelease, NO_RELEASE, RELEASE } from "../lab/release.ts";
import { all, askedToReboot, CHECKED, deployNew, onWeb1, REBOOTS } from "../lab/scenes.ts";
import { declaring, startWithSecrets } from "../lab/secrets.ts";
import { describeUnless } from "../lab/skip.ts";

describeUnless(NO_RELEASE, `beside release ${RELEASE}`, () => {
  let tree: string;
  beforeAll(async () => {
    tree = await buildRelease();
  }, 180_000);
  const programOf = (version, name) => (version === "old" ? `${tree}/dist/${name}` : binary(name));

  async function runListener(lab, version) {
    const host = lab.hosts.web1;
    await host.listener?.stop();
    host.options.program = programOf(version, "hd-listener");
    await host.start({ ...CHECKED, activation: version === "old" ? [] : "direct" });
  }

  /** A system whose every activation waits for the test to restart the listener, as its unit would. */
  function systemWith(lab, note) {
    const gate = lab.gate();
    const restartAs = async (version) => {
      await gate.reached();
      await runListener(lab, version);
      gate.open();
    };
    return { change: { note, activate: `${gate.script}; rm ${gate.path}.*` }, restartAs };
  }

  test("an upgrade, a rollback to the old listener and a second upgrade keep history, locks and the way back", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, old, next] = [lab.hosts.web1, systemWith(lab, "old"), systemWith(lab, "new")];
    const ids = [];
    const step = async (work, restart, note) => {
      const [result] = await Promise.all([work, restart]);
      expect([result.status, host.notes]).toEqual(["completed", all(note)]);
      ids.unshift(result.id);
      expect((await onWeb1(lab, "history")).jobs).toMatchObject(ids.map((id) => ({ id, status: "completed" })));
      expect(await onWeb1(lab, "status")).toMatchObject({
        unsettled: false,
        switched_by_hand: false,
        commit: expect.any(String),
      });
      return result;
    };
    const lockReason = async () => (await onWeb1(lab, "status")).lock?.reason;

    lab.write(
      "home/.config/homelab-deploy/config.toml",
      `[hosts.web1]\ntier = "test"\nkey = "${lab.nats.publicKeys.get("listener")}"`,
    );

    await runListener(lab, "old");
    await step(deployNew(lab, old.change), old.restartAs("old"), "old");
    const upgrade = await step(deployNew(lab, next.change), next.restartAs("new"), "new");
    const locked = await onWeb1(lab, "lock", "--reason", "set by the new one");
    const downgrade = await step(onWeb1(lab, "rollback", "--job", upgrade.id), old.restartAs("old"), "old");
    // It takes a new listener at both ends of a job to prove its result.
    expect([upgrade.proven, locked.proven, downgrade.proven]).toEqual([false, true, false]);
    const refused = await lab.cli(["status", "--require-proof"]);
    expect([refused.code, refused.stdout]).toEqual([1, expect.stringContaining("its answers are not signed")]);
    expect(await lockReason()).toBe("set by the new one");
    await onWeb1(lab, "lock", "--reason", "set by the old one");
    await step(onWeb1(lab, "rollback"), next.restartAs("new"), "new");
    expect(await lockReason()).toBe("set by the old one");
    await step(onWeb1(lab, "rollback"), old.restartAs("old"), "old");
  });

  test("the old listener reports a new job that fails and brings it back, and has the new one's way back", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, old] = [lab.hosts.web1, systemWith(lab, "old")];
    await runListener(lab, "new");
    await Promise.all([deployNew(lab, old.change), old.restartAs("new")]);
    const [result] = await Promise.all([deployNew(lab, "bad"), old.restartAs("old")]);
    expect(result).toMatchObject({ error: "health_check_failed", rolled_back: true });
    await onWeb1(lab, "rollback");
    expect(host.notes).toEqual(all("first"));
  });

  test("the old listener gets no secret, works on a state that holds some, and leaves them whole", async () => {
    await using lab = await startWithSecrets();
    lab.list("web1", { secrets: { db: lab.vault("db", "value") } });
    await lab.push("web1");
    await runListener(lab, "old");
    expect((await lab.push("web1")).json.hosts[0].message).toContain("too old");
    expect((await deployNew(lab, declaring("db", { db: {} }))).status).toBe("completed");
    await runListener(lab, "new");
    expect([lab.installed("db"), await lab.states()]).toEqual(["value", { db: "installed" }]);
    const actions = (await onWeb1(lab, "history")).jobs.map(({ action }) => action);
    expect(actions.sort()).toEqual(["secrets-push", "switch"]);
  });

  test("an old job that is killed in an upgrade is rolled back by the new listener", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, gate] = [lab.hosts.web1, lab.gate()];
    await runListener(lab, "old");
    const result = deployNew(lab, { activate: gate.script });
    await gate.reached();
    await runListener(lab, "new");
    kill(host.jobPid);
    gate.open();
    expect(await result).toMatchObject({ error: "interrupted", rolled_back: true });
    expect(host.notes).toEqual(all("first"));
  });

  test("an upgrade by reboot that comes up ill goes back", async () => {
    await using lab = await Lab.start({ web1: { stopped: true, flags: REBOOTS } });
    const host = lab.hosts.web1;
    await runListener(lab, "old");
    const result = deployNew(lab, "bad", "--action", "boot", "--reboot");
    for (const version of ["new", "old"]) {
      await askedToReboot(host);
      await host.cutPower();
      await runListener(lab, version);
    }
    expect([(await result).status, host.notes]).toEqual(["failed", all("first")]);
  });

  test.each([
    ["old", "new"],
    ["new", "old"],
  ])("the %s clients work with the %s listener", async (client, listener) => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const host = lab.hosts.web1;
    await runListener(lab, listener);
    const cli = (...args) => new Process([programOf(client, "hd-deploy"), ...args], { env: lab.clientEnv }).exited;
    await lab.repo.commit({ note: "new" });
    for (const [command, ...args] of [
      ["plan"],
      ["deploy", "--canary", "1", "--soak", "100ms"],
      ["deploy"],
      ...["status", "history", "logs", "generations", "health", "cancel", "rollback", "unlock"].map((name) => [name]),
    ]) {
      const done = await cli(command, "deploy.test.web1", ...args);
      expect([command, done.code, done.stderr]).toEqual([command, 0, ""]);
    }
    expect(host.notes).toEqual(all("first"));

    const assistant = new Client({ name: "lab", version: "1" });
    lab.defer(() => assistant.close());
    await assistant.connect(
      new StdioClientTransport({ command: programOf(client, "hd-mcp"), env: lab.clientEnv, stderr: "ignore" }),
    );
    await lab.repo.commit({ note: "bad" });
    expect((await assistant.callTool({ name: "deploy", arguments: { all: true } })).structuredContent).toMatchObject({
      hosts: [{ error: "health_check_failed", rolled_back: true }],
    });

    if (listener === "new") return;
    expect((await cli("status")).stdout).not.toContain("NEXT BOOT");
    await cli("deploy.test.web1", "--action", "boot");
    expect((await cli("status")).stdout).toMatch(/NEXT BOOT.*\nweb1 .* generation \d/);
    const jobs = host.jobDirs.length;
    for (const args of [
      ["rollback", "--job", "some-job"],
      ["rollback", "--action", "boot"],
      ["cancel", "--force"],
      ["deploy", "--build-timeout", "1h"],
    ])
      expect((await cli(...args, "deploy.test.web1")).stderr).toContain("too old for");
    expect((await (await lab.peer()).ask("deploy.test.web1", { action: "revert", mode: "boot" })).error).toBe(
      "invalid_action",
    );
    expect(host.jobDirs).toHaveLength(jobs);
  });

  test("every name that its packages export is still there", async () => {
    for (const name of readdirSync(`${tree}/packages`)) {
      const [then, now] = await Promise.all(
        [tree, REPOSITORY].map((root) => import(`${root}/packages/${name}/src/index.ts`)),
      );
      expect(Object.keys(now)).toEqual(expect.arrayContaining(Object.keys(then)));
    }
  });
});
