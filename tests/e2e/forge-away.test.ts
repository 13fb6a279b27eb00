import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { startWithBuilder } from "../lab/builder.ts";
import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { run } from "../lab/processes.ts";
import { all, onWeb1 } from "../lab/scenes.ts";

test("a rollout finishes though the forge goes away in its first wave, however a host gets and activates its system", async () => {
  const ownBuild = { "builder-key": [], "rebuild-command": REBUILD };
  await using lab = await startWithBuilder({
    forge: {},
    downloads: { flags: { "allow-ref": "master" } },
    builds: { flags: { ...ownBuild, activation: "direct", "allow-ref": "master" } },
    rebuilds: { flags: { ...ownBuild, activation: "nixos-rebuild" } },
  });
  const gate = lab.gate();
  await lab.repo.commit({ note: "new", hosts: { forge: { activate: gate.script } } });
  const rollout = lab.cli(["deploy.test.all", "--canary", "forge", "--soak", "1ms", "--json"]);
  await gate.reached();
  await Promise.all([lab.repo.daemon.stop(), lab.builder.process.stop()]);
  gate.open();
  expect((await rollout).json.hosts.map(({ error }) => error)).toEqual([null, null, null, null]);
  for (const host of Object.values(lab.hosts)) expect(host.notes).toEqual(all("new"));
});

test("without git a host runs only the commit that it has built, under the same rules and from the same system", async () => {
  await using lab = await Lab.start();
  const [host, peer] = [lab.hosts.web1, await lab.peer()];
  const ask = async (request) => (await peer.ask("deploy.test.web1", request)).error;
  const withoutForge = async (work) => {
    await lab.repo.daemon.stop();
    await work();
    await lab.repo.serve();
  };
  const build = (revision: string) => ask({ action: "build", revision });
  const deploy = (revision: string) => ask({ action: "switch", revision });
  const AWAY = "repository_unreachable";

  const a = await lab.repo.commit({ note: "A" });
  await ask({ action: "plan", revision: a });
  await withoutForge(async () => expect(await deploy(a)).toBe(AWAY));
  await onWeb1(lab, "build");
  await withoutForge(async () => {
    expect([await deploy("master"), await deploy(lab.first)]).toEqual([AWAY, AWAY]);
    expect(await lab.deploy("web1", "--branch", a, "--canary", "1")).toMatchObject({
      status: "completed",
      commit: a,
      warnings: [expect.stringContaining("repository is away")],
    });
  });
  expect(host.notes).toEqual(all("A"));

  // The rules have changed since the build, also within one rollout.
  const side = await lab.repo.commit({ branch: "side", note: "side" });
  const step = { revision: "side", commit: side, lease: "rollout-1" };
  const activate = () => ask({ action: "activate", mode: "switch", ...step });
  await ask({ action: "lease", lease: step.lease, reason: "a rollout", for_ms: 600_000 });
  expect(await ask({ action: "build", ...step })).toBeNull();
  await host.restart({ "allow-ref": "master" });
  expect(await activate()).toBe("ref_not_allowed");

  await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", lab.path("key")]);
  const signers = lab.write("signers", `lab@example.invalid ${readFileSync(lab.path("key.pub"), "utf8")}`);
  const signing = ["gpg.format=ssh", `user.signingKey=${lab.path("key")}`, "commit.gpgSign=true"];
  step.commit = await lab.repo.commit({ branch: "side", gitArgs: signing.flatMap((each) => ["-c", each]) });
  await host.restart({ "allowed-signers": signers });
  expect(await ask({ action: "build", ...step })).toBeNull();
  lab.write("signers", "");
  expect(await activate()).toBe("unsigned_commit");

  // The host has moved on since the build.
  await host.restart();
  expect(await ask({ action: "build", ...step })).toBeNull();
  await host.rebuildByHand("switch", side, "side");
  await withoutForge(async () => expect(await activate()).toBe(AWAY));
  await ask({ action: "release", lease: step.lease });

  // git has been asked since the build, and has said no.
  const dropped = await lab.repo.commit({ note: "dropped" });
  expect(await build(dropped)).toBeNull();
  await lab.repo.commit({ from: a });
  expect(await deploy(dropped)).toBe("invalid_revision");
  await withoutForge(async () => expect(await deploy(dropped)).toBe(AWAY));
  expect(host.notes).toEqual(all("side"));
});
