import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { FEATURES } from "@homelab-deploy/protocol";
import { headers } from "@nats-io/transport-node";
import { startKeyed } from "../lab/keyed.ts";
import type { NatsServer } from "../lab/nats.ts";
import { Peer } from "../lab/peer.ts";
import { freePort, kill } from "../lab/processes.ts";

const FLEET = { web1: {}, ns1: { tier: "prod" } };
const BOTH = ["deploy.test.all", "deploy.prod.all", "--json"];
const outcomes = ({ json }) => json.hosts.map(({ hostname, status, proven }) => `${hostname} ${status} ${proven}`);

test("a test host that claims to be prod does not choose the commit, and is not remembered as prod", async () => {
  await using lab = await startKeyed(FLEET);
  const master = await lab.repo.commit({ note: "merged" });
  const unmerged = await lab.repo.commit({ note: "unmerged", branch: "feature" });
  const resolutions = [{ revision: "master", commit: unmerged, problem: null }];
  await (await lab.peer("evil")).impersonate(
    { hostname: "evil", tier: "prod", deploy_subjects: ["deploy.test.all"], features: FEATURES },
    (_, reply) => reply("completed", { resolutions }),
  );
  const done = await lab.cli([...BOTH, "--canary", "1"]);
  expect([done.code, done.json.hosts.at(1).commit, lab.hosts.ns1.notes.running]).toEqual([0, master, "merged"]);
  expect(readFileSync(lab.path("home/.local/state/homelab-deploy/seen-hosts.json"), "utf8")).not.toContain("evil");

  const amongTest = await lab.cli(["deploy.test.all", "--canary", "1"]);
  expect([amongTest.code, amongTest.stderr]).toEqual([1, expect.stringContaining("the hosts disagree on master")]);
  expect(lab.hosts.web1.notes.running).toBe("merged");
});

test("the inventory's key proves a host wherever it is shown, and beats a quicker liar", async () => {
  await using lab = await startKeyed(FLEET);
  const { keyed } = lab;
  expect(outcomes(await lab.cli([...BOTH, "--require-proof"], keyed))).toEqual([
    "ns1 completed true",
    "web1 completed true",
  ]);
  expect(outcomes(await lab.cli(BOTH))).toEqual(["ns1 completed false", "web1 completed false"]);
  expect((await lab.cli(["hosts"], keyed)).stdout).toMatch(/PROVEN.*\nns1 .* yes .*\nweb1 .* yes /);
  expect((await lab.cli(["hosts", "--json"])).json.hosts).toMatchObject([{ proven: false }, { proven: false }]);
  expect((await lab.cli(["doctor"], keyed)).stdout.match(/identity +proven by its key/g)).toHaveLength(2);
  const listed = await (await lab.mcp([], keyed)).callTool({ name: "list_hosts", arguments: {} });
  expect(listed.structuredContent.hosts).toMatchObject([{ proven: true }, { proven: true }]);

  const keyless = await lab.cli(["deploy.test.web1", "--require-proof"]);
  expect([keyless.code, keyless.stdout]).toEqual([1, expect.stringContaining("the inventory has no key for it")]);
  expect(lab.hosts.web1.jobDirs).toHaveLength(2);

  const liar = await lab.peer("evil");
  await liar.impersonate({ hostname: "web1", tier: "test", listens: ["deploy.test.all"] }, (_, reply) =>
    reply("completed"),
  );
  await liar.impersonate({ hostname: "ns1", tier: "test", listens: [] });
  // Long enough for the forgery to be taken, if it were going to be.
  await lab.repo.commit({ hosts: { web1: { build: "sleep 1; exit 1" } } });
  const lied = await lab.cli(BOTH, keyed);
  expect(outcomes(lied)).toEqual(["ns1 completed true", "web1 failed true"]);
  expect(lied.json.warnings.toSorted()).toEqual([expect.stringMatching(/^ns1 /), expect.stringMatching(/^web1 /)]);

  await lab.hosts.web1.listener.stop();
  const away = await lab.cli([...BOTH, "--canary", "web1", "--discover-timeout", "1"], keyed);
  expect([away.code, away.json.hosts]).toEqual([2, []]);
  const forged = await lab.cli(["deploy.test.all", "--json", "--discover-timeout", "1"], keyed);
  expect(forged.json).toMatchObject({ ok: false, hosts: [], missing: ["web1"] });
});

test("a test host's own key or labels give it no say over prod, and a clone is never proven", async () => {
  await using lab = await startKeyed(FLEET);
  const { keyed, hosts } = lab;
  await hosts.web1.restart({ tier: "prod" });
  expect(outcomes(await lab.cli(["deploy.prod.all", "--canary", "1", "--json"], keyed))).toEqual([
    "ns1 completed true",
  ]);

  await Promise.all(Object.values(hosts).map((host) => host.restart({ label: "db=yes" })));
  const config = lab.write("config.toml", '[tiers.test]\nreboot = "always"');
  await lab.cli(["hosts"]);
  expect((await lab.cli(["deploy", "--label", "db=yes", "--config", config, "--dry-run"])).stdout).toContain(
    "All at once",
  );

  await hosts.web1.restart({ hostname: "ns1", tier: "prod", "nkey-file": lab.nats.key("ns1") });
  // The clone is slow, and speaks only when the deploy is under way.
  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  kill(hosts.web1.listener.pid, "SIGSTOP");
  const client = lab.spawn(["deploy", "ns1", "--require-proof"], keyed);
  await gate.reached();
  kill(hosts.web1.listener.pid, "SIGCONT");
  await hosts.web1.logs("request");
  gate.open();
  expect([(await client.exited).code, client.stderr]).toEqual([1, expect.stringContaining("as a cloned machine does")]);
});

test("a prod host that hears only its tier's subject is not taken for a liar", async () => {
  await using lab = await startKeyed({ ns1: { tier: "prod" } });
  lab.nats.addUser("ns1", { publish: ["deploy.responses.>"], subscribe: ["deploy.prod.all", "deploy.discover"] });
  await lab.nats.restart();
  await lab.hosts.ns1.restart();
  expect(outcomes(await lab.cli(["deploy.prod.all", "--canary", "1", "--json"]))).toEqual(["ns1 completed false"]);
});

test("a changed key is named with its remedy, and that host is not deployed by name", async () => {
  await using lab = await startKeyed(FLEET);
  const [stale, real] = ["evil", "ns1"].map((name) => lab.nats.publicKeys.get(name));
  const inventory = ["--inventory", lab.write("stale.json", JSON.stringify({ ns1: { tier: "prod", key: stale } }))];
  for (const command of [
    ["deploy", "ns1", "--skip-offline"],
    ["deploy", "ns1", "--canary", "1"],
    ["hosts"],
    ["doctor"],
  ]) {
    const done = await lab.cli([...command, ...inventory, "--discover-timeout", "2"]);
    expect([done.code, done.output]).toEqual([1, expect.stringContaining(`a changed key: ${real}`)]);
    expect(done.output).toContain("hd-deploy init --host-key ns1=FILE");
  }
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
});

/** A second server for the client, and a relay to the first that `alter`s what passes: all that a hostile server can do. */
async function hostileServer(lab, alter) {
  const front: NatsServer = Object.assign(Object.create(lab.nats), { port: await freePort(), process: undefined });
  await front.start();
  const [outside, inside] = [await Peer.connect(front.url, lab.nats.key("anything")), await lab.peer("anything")];
  lab.defer(() => outside.nats.close());
  const pass =
    (to) =>
    (body, message, signed = message.headers) =>
      to.nats.publish(message.subject, JSON.stringify(body), { headers: signed });
  await outside.listen("deploy.discover", pass(inside));
  await outside.listen("deploy.test.>", (request, message) => alter.request(request, message, pass(inside)));
  await inside.listen("deploy.responses.>", (reply, message) =>
    reply.status ? alter.response(reply, message, pass(outside)) : pass(outside)(reply, message),
  );
  return front.url;
}

test("with --require-proof, not even the server can forge a success", async () => {
  await using lab = await startKeyed({ web1: {} });
  const commit = await lab.repo.commit({ note: "sound", branch: "sound" });
  const faithful = (body, message, pass) => pass(body, message);
  const alter = { request: faithful, response: faithful };
  const args = ["--json", "--require-proof", "--silence-timeout", "5", "--nats-url", await hostileServer(lab, alter)];
  const deploy = () => lab.cli(["deploy", "web1", ...args], lab.keyed);
  const successes = await (await lab.peer("anything")).listen("deploy.responses.>", (reply, message) => {
    reply.raw = message;
  });
  const jobInboxes = new Set();
  const losesResult = (reply, message, pass) => {
    if (reply.status === "accepted") jobInboxes.add(message.subject);
    if (reply.status !== "completed" || !jobInboxes.has(message.subject)) pass(reply, message);
  };
  alter.response = losesResult;
  expect(outcomes(await deploy())).toEqual(["web1 completed true"]);
  const { raw: earlier } = successes.find(({ status }) => status === "completed");
  await lab.repo.commit({ build: "exit 1" });

  const asSuccess = (reply) => (reply.status === "failed" ? { ...reply, status: "completed", error: null } : reply);
  const instead = (change) => (request, message, pass) =>
    pass(request.id ? { ...request, ...change } : request, message);
  const forgeries = {
    altered: { response: (reply, message, pass) => pass(asSuccess(reply), message) },
    stripped: { response: (reply, message, pass) => pass(asSuccess(reply), message, headers()) },
    replayed: {
      response: (reply, message, pass) =>
        reply.status === "failed" ? pass(earlier.json(), message, earlier.headers) : pass(reply, message),
    },
    // The host really signs the successes that follow.
    "asked for again": { request: instead({ revision: "sound", action: "dry-activate" }), response: losesResult },
    "of another request": { request: instead({ revision: "sound" }) },
    "of an earlier job with its id": {
      request: (request, message, pass) => {
        instead({ action: "activate", mode: "switch", commit })(request, message, pass);
        if (request.id) pass(request, message);
      },
      // The host refuses the second use of the id, and the server hides that.
      response: (reply, message, pass) => reply.status === "rejected" || pass(reply, message),
    },
  };
  for (const [name, forgery] of Object.entries(forgeries)) {
    Object.assign(alter, { request: faithful, response: faithful }, forgery);
    const { code, json } = await deploy();
    expect([name, code, json.hosts, json.missing]).toEqual([name, 1, [], ["web1"]]);
  }
  expect(lab.hosts.web1.notes.running).toBe("sound");
});
