import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { Builder, startWithBuilder } from "../lab/builder.ts";
import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { freePort, REPOSITORY, run } from "../lab/processes.ts";
import { all, deployNew, onWeb1 } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";
import { hashOf } from "./stores.ts";

const FLEET = { web1: {}, ns1: { tier: "prod" } };
const linesOf = async (lab, host = "web1") => (await lab.cli(["logs", host, "--tier", "test"])).stdout;

test("every way to deploy goes through it, and it evaluates a commit once, across a restart too", async () => {
  const metrics = `127.0.0.1:${await freePort()}`;
  await using lab = await startWithBuilder(FLEET, { "metrics-address": metrics });
  const { web1, ns1 } = lab.hosts;
  const scrape = async () => (await fetch(`http://${metrics}/metrics`)).text();

  const commit = await lab.repo.commit({ note: "A", build: "echo compiling the kernel" });
  const planned = await lab.cli(["plan", "deploy.test.web1", "--json", "--verbose"]);
  expect([planned.json.hosts[0].plan.changes, planned.stderr]).toEqual([
    true,
    expect.stringContaining("compiling the kernel"),
  ]);
  const base = await (await lab.peer()).ask("deploy.test.web1", { action: "switch", revision: "master" });
  expect([base.status, base.commit, web1.notes]).toEqual(["completed", commit, all("A")]);
  expect(await scrape()).toContain("homelab_deploy_builder_evaluations_total 1\n");
  await run(["promtool", "check", "metrics"], { input: await scrape() });
  const alerts = readFileSync(`${REPOSITORY}/nix/prometheus/alerts.yml`, "utf8");
  for (const name of alerts.match(/homelab_deploy_builder_\w+/g)) expect(await scrape()).toContain(`\n${name}`);
  await lab.builder.restart();
  expect((await lab.deploy("web1", "--force")).status).toBe("completed");
  expect(await scrape()).toMatch(/builds_total\{result="completed"\} 1\n[\s\S]*evaluations_total 0\n/);

  const { url } = await lab.builder.logs("starting");
  const served = async (system) => (await fetch(`${url}/${hashOf(system)}.narinfo`)).status;
  expect(await served(base.system)).toBe(200);

  await lab.repo.commit({ note: "B" });
  expect((await lab.cli(["deploy.test.all", "deploy.prod.all", "--canary", "1"])).code).toBe(0);
  expect([web1.notes, ns1.notes]).toEqual([all("B"), all("B")]);
  await lab.repo.commit({ note: "C" });
  const called = await (await lab.mcp()).callTool({ name: "deploy", arguments: { hostname: "web1" } });
  expect([called.structuredContent.ok, web1.notes]).toEqual([true, all("C")]);

  await lab.repo.commit({ note: "pushed" });
  const hook = '[[webhooks]]\nrepository = "lab/hosts"\nbranch = "master"\ntarget = "deploy.test.all"\n';
  const token = "a-token-for-ci-0123456789";
  const files = [`--config=${lab.write("hooks.toml", hook)}`, `--token-file=${lab.write("token", token)}`];
  const receiver = lab.spawn(["serve", "--http-address=0", ...files]);
  await receiver.prints("event=serving");
  const posted = await fetch(`${/url=(\S+)/.exec(receiver.stderr)[1]}/deploy`, {
    method: "POST",
    headers: { Authorization: `Bearer ${token}` },
    body: JSON.stringify({ repository: "lab/hosts", branch: "master", wait: true }),
  });
  expect([posted.status, web1.notes]).toEqual([200, all("pushed")]);

  const failed = await deployNew(lab, { build: "echo no space left in the jar; exit 1" });
  expect(failed).toMatchObject({ error: "build_failed", changed: false });
  expect(failed.message).toMatch(/^On the builder: [\s\S]*no space left in the jar/);
  expect((await deployNew(lab, { evalError: "the option is unknown" })).message).toContain("the option is unknown");

  await deployNew(lab, "D");
  expect(readdirSync(lab.path("builder/roots"))).toHaveLength(3 + 1);
  expect([await served(base.system), await served(web1.running)]).toEqual([404, 200]);
  const { findings } = (await lab.cli(["doctor", "--json"])).json;
  expect(findings.filter(({ topic }) => ["builder", "cache"].includes(topic)).map(({ level }) => level)).toEqual(
    Array(4).fill("ok"),
  );
});

test("hosts see their place in the queue, a priority host goes ahead, and a cancel or a timeout ends the build", async () => {
  await using lab = await startWithBuilder({ web1: {}, web2: {} }, { "max-builds": "1", "priority-host": "ns1" });
  const gate = lab.gate();
  await lab.repo.commit({ note: "new", hosts: { web1: { build: gate.script } } });
  const first = lab.spawn(["deploy.test.web1", "--json"]);
  await gate.reached();
  const second = lab.spawn(["deploy.test.web2", "--verbose"]);
  await second.prints("number 1 in its queue");
  const [peer, { repository }] = [await lab.peer("anything"), await lab.builder.logs("starting")];
  const wanted = { id: "urgent", repository, commit: lab.first, attribute: "ns1" };
  const { replies } = await peer.send("deploy.build.ns1", { action: "build", ...wanted });
  expect((await until(() => replies[0])).place).toBe(1);
  peer.publish("deploy.build.ns1", { action: "cancel", id: wanted.id });
  expect((await onWeb1(lab, "cancel")).status).toBe("completed");
  expect([(await first.exited).json.hosts[0].error, (await second.exited).code]).toEqual(["cancelled", 0]);
  expect(lab.builder.events("built").map(({ result }) => result)).toEqual(["abandoned", "completed"]);

  expect((await lab.deploy("web1", "--build-timeout", "2")).error).toBe("timeout");
  expect((await lab.builder.logs("built", 3)).result).toBe("abandoned");
  expect([lab.hosts.web1.notes, lab.hosts.web2.notes]).toEqual([all("first"), all("new")]);
});

test.each(["SIGKILL", "SIGTERM"])("another builder takes up the build of one that gets %s", async (signal) => {
  await using lab = await startWithBuilder();
  const gate = lab.gate();
  const result = deployNew(lab, { note: "new", build: gate.script });
  await gate.reached();
  const other = await new Builder(lab, "other").start();
  await lab.builder.process.stop(signal);
  await other.logs("building");
  gate.open();
  expect([(await result).status, lab.hosts.web1.notes]).toEqual(["completed", all("new")]);
  expect(await linesOf(lab)).toContain("the builder has gone");
});

test("without a builder a deploy fails, unless the host may build by itself", async () => {
  await using lab = await startWithBuilder();
  const host = lab.hosts.web1;
  await lab.builder.process.stop();
  expect(await deployNew(lab, "new")).toMatchObject({ error: "builder_unreachable", changed: false });
  const doctor = await lab.cli(["doctor"]);
  expect([doctor.code, doctor.stdout]).toEqual([1, expect.stringContaining("No builder answers on deploy.build.web1")]);
  await host.restart({ "build-fallback": true, "rebuild-command": REBUILD });
  expect((await lab.deploy("web1")).warnings).toEqual([expect.stringContaining("built on this host")]);
  expect([host.notes, host.actions]).toEqual([all("new"), ["build"]]);
});

test("a commit that leaves a host without a builder that it trusts is rolled back", async () => {
  await using lab = await startWithBuilder({ web1: { flags: { "confirm-timeout": "4" } } });
  const gate = lab.gate();
  const result = deployNew(lab, { note: "locks out", activate: gate.script });
  await gate.reached();
  await lab.hosts.web1.restart({ "builder-key": lab.nats.publicKeys.get("stranger") });
  gate.open();
  await until(() => lab.hosts.web1.switches.includes("test first"));
  expect(await result).toMatchObject({ error: "locked_out", rolled_back: true });
  expect((await result).message).toContain("which this host does not trust");
});

test("after hd-deploy build, a deploy is only a switch, even after a plan and a garbage collection", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  const commit = await lab.repo.commit({ note: "new" });
  expect(await onWeb1(lab, "build")).toMatchObject({ status: "completed", commit, changed: false });
  expect([host.notes, host.switches]).toEqual([all("first"), []]);
  await onWeb1(lab, "plan");
  await run(["nix-store", "--gc"], { env: lab.env });
  expect((await lab.deploy("web1")).status).toBe("completed");
  expect([host.notes, host.actions]).toEqual([all("new"), ["build"]]);
  expect(readdirSync(`${host.stateDir}/roots`)).not.toContain("built");
});

test("a system that has been tried with --action test is committed without the builder, unless that is forced", async () => {
  await using lab = await startWithBuilder();
  await lab.repo.commit({ note: "new" });
  await onWeb1(lab, "build");
  await lab.builder.process.stop();
  expect((await lab.deploy("web1", "--action", "test")).status).toBe("completed");
  expect([(await lab.deploy("web1")).status, lab.hosts.web1.notes]).toEqual(["completed", all("new")]);
  expect((await lab.deploy("web1", "--force")).error).toBe("builder_unreachable");
});

test("a host whose time runs out in the queue says so", async () => {
  await using lab = await startWithBuilder({ web1: {}, web2: {} }, { "max-builds": "1" });
  const gate = lab.gate();
  await lab.repo.commit({ hosts: { web2: { build: gate.script } } });
  const ahead = lab.deploy("web2");
  await gate.reached();
  expect((await lab.deploy("web1", "--build-timeout", "5s")).message).toContain("number 1 in the builder's queue");
  gate.open();
  expect((await ahead).status).toBe("completed");
});

test("a build starts once the evaluation's answer is whole, and does not wait for Nix to exit", async () => {
  await using lab = await startWithBuilder();
  const gate = lab.gate();
  const slowNix = `#!/bin/sh
    case " $* " in *" --write-to "*) ;; *) exec ${Bun.which("nix")} "$@" ;; esac
    for file; do :; done
    printf '{"derivation": "/' > "$file"; sleep 0.3; rm "$file"
    echo "evaluation warning: an option was renamed" >&2
    ${Bun.which("nix")} "$@"
    ${gate.script}
  `;
  lab.write("bin/nix", slowNix, 0o755);
  await lab.repo.commit({ note: "A" });
  expect((await lab.deploy("web1")).status).toBe("completed");
  await gate.reached();
  expect(lab.hosts.web1.notes).toEqual(all("A"));
  expect(await linesOf(lab)).toContain("an option was renamed");
});
