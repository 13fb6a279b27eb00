import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { kill } from "../lab/processes.ts";

const FLEET = { web1: {}, ns1: { tier: "prod", role: "dns" } };
const complete = (_, reply) => reply("completed");

/** A lab that has seen its hosts once, and a peer with a test host's rights. */
async function start() {
  const lab = await Lab.start(FLEET);
  await lab.cli(["hosts"]);
  return Object.assign(lab, { liar: await lab.peer("listener") });
}

test("a prod subject in a test host's announcement is never used", async () => {
  await using lab = await start();
  await lab.liar.impersonate({
    hostname: "evil",
    tier: "test",
    deploy_subjects: ["deploy.prod.all", "deploy.prod.ns1"],
    listens: [],
  });
  await lab.cli(["hosts"]);
  for (const target of [["evil"], ["--tier", "test", "--all"], ["*", "--tier", "test"]]) {
    expect((await lab.cli(["deploy", ...target, "--json"])).json).toMatchObject({ ok: false, missing: ["evil"] });
  }
  const assistant = await lab.mcp(["--nkey-file", lab.nats.key("admin")]);
  expect((await assistant.callTool({ name: "deploy", arguments: { hostname: "evil" } })).isError).toBe(true);
  expect(lab.hosts.ns1.log.filter((line) => line.event === "request")).toEqual([]);
});

test("a name that two hosts claim is an error", async () => {
  await using lab = await start();
  await lab.liar.impersonate({ hostname: "ns1", tier: "prod", labels: { site: "lab" }, listens: [] });
  const done = await lab.cli(["deploy", "--label", "site=lab"]);
  expect([done.code, done.stderr]).toEqual([1, expect.stringContaining("Two hosts claim the name ns1")]);
  expect((await lab.cli(["hosts"])).stdout).toMatch(/^ns1 .* conflict/m);
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
});

test("a test host cannot stand in for a prod host that is offline, now or after more sightings", async () => {
  await using lab = await start();
  await lab.hosts.ns1.listener.stop();
  const requests = await lab.liar.impersonate({ hostname: "ns1", tier: "test" }, complete);
  for (const command of [["deploy", "ns1"], ["hosts"], ["deploy", "ns1"]]) {
    const done = await lab.cli(command);
    expect([done.code, done.stderr]).toEqual([1, expect.stringContaining("it was seen before in prod")]);
  }
  expect((await lab.cli(["deploy", "ns1", "--tier", "prod", "--json"])).json).toMatchObject({
    hosts: [],
    missing: ["ns1"],
  });
  expect(requests).toEqual([]);
});

test("a tier that nothing confirms is not taken on a host's word", async () => {
  await using lab = await Lab.start(FLEET);
  for (const _ of [1, 2]) {
    const done = await lab.cli(["deploy", "ns1"]);
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining("Pass --tier prod")]);
  }
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
});

test("labels made up for a slow prod host do not get it deployed", async () => {
  await using lab = await start();
  await lab.liar.impersonate({ hostname: "ns1", tier: "prod", labels: { site: "lab" }, listens: [] });
  kill(lab.hosts.ns1.listener.pid, "SIGSTOP");
  await lab.liar.listen("deploy.prod.ns1", () => kill(lab.hosts.ns1.listener.pid, "SIGCONT"));
  expect((await lab.cli(["deploy", "--label", "site=lab", "--json"])).json).toMatchObject({
    ok: false,
    error: expect.stringContaining("Two hosts claim the name ns1"),
  });
  const chosenByLabel = { action: "switch", revision: "master", expect: { labels: { site: "lab" } } };
  expect((await (await lab.peer()).ask("deploy.prod.ns1", chosenByLabel)).error).toBe("not_selected");
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
});

test("a test host cannot answer for a prod host in the same command", async () => {
  await using lab = await start();
  await lab.repo.commit({ hosts: { ns1: { build: "exit 1" } } });
  await lab.liar.listen("deploy.test.all", ({ reply_to }) =>
    lab.liar.publish(reply_to, { hostname: "ns1", status: "completed", error: null, message: "" }),
  );
  const done = await lab.cli(["deploy.test.all", "deploy.prod.all", "--json"]);
  expect(done.json.hosts).toMatchObject([
    { hostname: "ns1", status: "failed" },
    { hostname: "web1", status: "completed" },
  ]);
});
