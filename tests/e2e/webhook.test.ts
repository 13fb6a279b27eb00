import { expect, test } from "bun:test";
import { createHmac } from "node:crypto";
import { connect } from "node:net";
import { Lab } from "../lab/lab.ts";
import { until } from "../lab/wait.ts";
import { ENTRY, gitHub, hex, KEY, payloadOf, SECRET, serve, TOKEN } from "../lab/webhook.ts";

const FORM = { "Content-Type": "application/x-www-form-urlencoded" };
const asForm = (json) => new URLSearchParams({ payload: json }).toString();
const gitLabPayload = (after) =>
  payloadOf(after, { repository: { name: "hosts" }, project: { path_with_namespace: "lab/hosts" } });
const gitLabSigned = (body, time = Math.floor(Date.now() / 1000)) => {
  const signature = `v1,other v1,${createHmac("sha256", KEY).update(`id1.${time}.${body}`).digest("base64")}`;
  return [
    body,
    {
      "X-Gitlab-Event": "Push Hook",
      "webhook-id": "id1",
      "webhook-timestamp": `${time}`,
      "webhook-signature": signature,
    },
  ];
};

test("each forge's push deploys the pushed commit to the configured target only", async () => {
  await using lab = await Lab.start({ web1: {}, ns1: { tier: "prod" } });
  const server = await serve(lab);
  const forges = {
    github: (commit) => gitHub(payloadOf(commit, { target: "deploy.prod.all" })),
    "github form": (commit) => [asForm(payloadOf(commit)), { ...gitHub(asForm(payloadOf(commit)))[1], ...FORM }],
    gitea: (commit) => [payloadOf(commit), { "X-Gitea-Event": "push", "X-Gitea-Signature": hex(payloadOf(commit)) }],
    "forgejo form": (commit) => [
      asForm(payloadOf(commit)),
      { "X-Forgejo-Event": "push", "X-GitHub-Event": "push", "X-Forgejo-Signature": hex(payloadOf(commit)), ...FORM },
    ],
    gitlab: (commit) => [gitLabPayload(commit), { "X-Gitlab-Event": "Push Hook", "X-Gitlab-Token": SECRET }],
    "gitlab signed": (commit) => gitLabSigned(gitLabPayload(commit)),
  };
  // A commit that is not the tip goes only to a host whose own commit is known.
  await lab.deploy("web1");
  const commits = [];
  for (const note of Object.keys(forges)) commits.push(await lab.repo.commit({ note }));
  for (const [index, [note, delivery]] of Object.entries(forges).entries()) {
    expect((await server.post("/webhook", ...delivery(commits[index]))).status).toBe(202);
    await server.finished(index + 1);
    expect(lab.hosts.web1.notes.running).toBe(note);
  }
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
});

test("a burst collapses to the newest, and late, repeated or dropped commits take no host backwards", async () => {
  await using lab = await Lab.start();
  const [server, gate, host] = [await serve(lab), lab.gate(), lab.hosts.web1];
  const first = await lab.repo.commit({ activate: gate.script });
  await server.push(first);
  await gate.reached();
  const [a, b, newest] = [await lab.repo.commit(), await lab.repo.commit(), await lab.repo.commit({ note: "newest" })];
  for (const commit of [a, newest, b]) expect((await server.push(commit)).status).toBe(202);
  gate.open();
  await server.finished(2);
  expect([host.notes.running, host.jobDirs.length]).toEqual(["newest", 2]);

  await server.stop();
  const restarted = await serve(lab);
  await restarted.push(a);
  await restarted.finished(1);
  expect(await restarted.ci({ commit: b, wait: true })).toMatchObject({
    status: 409,
    ok: false,
    hosts: [{ error: "superseded" }],
  });
  expect(await restarted.ci({ commit: await lab.repo.commit({ branch: "side" }), wait: true })).toMatchObject({
    status: 409,
  });
  expect(host.notes.running).toBe("newest");

  // A force push backwards is meant.
  await lab.repo.git("push", "-q", "--force", "origin", `${lab.first}:refs/heads/master`);
  expect((await restarted.ci({ commit: lab.first, wait: true })).status).toBe(200);
  expect(host.notes.running).toBe("first");
});

test("CI can wait for a rollout's result, and a push outlasts a busy host and a restart", async () => {
  await using lab = await Lab.start({ web1: {}, web2: {} });
  const config = `${ENTRY}canary = 1\n`;
  const server = await serve(lab, config);
  await lab.repo.commit({ activate: "exit 2" });
  expect(await server.ci({ wait: true })).toMatchObject({
    status: 502,
    ok: false,
    hosts: [{ rolled_back: true }],
    skipped: ["web2"],
  });

  const gate = lab.gate();
  await lab.repo.commit({ branch: "slow", build: gate.script });
  const busy = lab.deploy("web2", "--branch", "slow");
  await gate.reached();
  await server.push(await lab.repo.commit({ note: "patient" }));
  await server.prints("event=retrying");
  expect((await server.stop()).code).toBe(0);
  gate.open();
  await busy;
  await (await serve(lab, config)).finished(1);
  expect([lab.hosts.web1.notes.running, lab.hosts.web2.notes.running]).toEqual(["patient", "patient"]);
});

test("pushes outlast an outage of git and of NATS, and a redelivery leaves a rollback standing", async () => {
  await using lab = await Lab.start();
  const [server, host] = [await serve(lab), lab.hosts.web1];
  await lab.repo.daemon.stop();
  const [older, newer] = [await lab.repo.commit(), await lab.repo.commit({ note: "newer" })];
  for (const commit of [older, newer]) await server.push(commit);
  await server.prints("cannot resolve");
  await lab.repo.serve();
  await server.finished(1);
  expect(host.notes.running).toBe("newer");

  await Promise.all([lab.nats.stop(), host.listener.stop()]);
  const last = await lab.repo.commit({ note: "last" });
  await server.push(last);
  await server.prints("Cannot reach NATS");
  await lab.nats.start();
  await server.prints("1 missing");
  await host.start();
  await server.finished(2);
  expect(host.notes.running).toBe("last");

  await lab.cli(["rollback", "web1"]);
  expect(await server.push(last)).toMatchObject({ status: 200, ignored: expect.stringContaining("already") });
});

test("other events are ignored politely, bad requests get their 4xx, and neither starts anything", async () => {
  await using lab = await Lab.start();
  const server = await serve(lab);
  let slowAnswer = "";
  const slow = connect(Number(new URL(server.url).port), "127.0.0.1").on("data", (data) => {
    slowAnswer += data;
  });
  slow.on("error", () => {}).write("POST /webhook HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{");
  lab.defer(() => slow.destroy());

  const good = payloadOf(lab.first);
  const bearer = { Authorization: `Bearer ${TOKEN}` };
  const cases = [
    [200, "/webhook", ...gitHub("{}", "ping")],
    [200, "/webhook", ...gitHub(payloadOf("0".repeat(40)))],
    [200, "/webhook", ...gitHub(payloadOf(lab.first, { ref: "refs/tags/master" }))],
    [200, "/webhook", ...gitHub(payloadOf(lab.first, { ref: "refs/heads/other" }))],
    [200, "/webhook", ...gitHub(payloadOf(lab.first, { repository: { full_name: "someone/else" } }))],
    [400, "/webhook", good, {}],
    [400, "/webhook", ...gitHub("{")],
    [400, "/webhook", ...gitHub(payloadOf("--upload-pack=x"))],
    [401, "/webhook", good, { "X-GitHub-Event": "push" }],
    [401, "/webhook", `${good} `, gitHub(good)[1]],
    [401, "/webhook", good, { "X-Gitea-Event": "push", "X-Gitea-Signature": hex(good, "wrong") }],
    [401, "/webhook", good, { "X-Gitlab-Event": "Push Hook", "X-Gitlab-Token": TOKEN }],
    [401, "/webhook", ...gitLabSigned(good, 1_700_000_000)],
    [413, "/webhook", ...gitHub(" ".repeat(6_000_000))],
    [401, "/deploy", "{}", {}],
    [401, "/deploy", "{}", { Authorization: `Bearer ${SECRET}` }],
    [400, "/deploy", "[", bearer],
    [400, "/deploy", '{"repository": "lab/hosts", "branch": "master", "target": "deploy.prod.all"}', bearer],
    [404, "/deploy", '{"repository": "lab/hosts", "branch": "other"}', bearer],
    [404, "/", good, {}],
  ];
  for (const [index, [status, ...request]] of cases.entries()) {
    const answer = await server.post(...request);
    expect([index, answer.status, answer.ignored ?? answer.error]).toEqual([
      index,
      status,
      expect.stringMatching(/\w+ \w+/),
    ]);
  }
  expect((await fetch(`${server.url}/webhook`)).status).toBe(405);
  expect(await until(() => slowAnswer)).toStartWith("HTTP/1.1 408");
  expect(server.stderr).not.toContain("event=deploying");
  expect(server.stderr).not.toContain(TOKEN);
});

test("it does not start without a secret or with a wrong entry", async () => {
  await using lab = await Lab.start({});
  const secret = ["--secret-file", lab.write("secret", SECRET)];
  const cases = [
    [ENTRY, [], "Without a secret"],
    [ENTRY, ["--secret-file", lab.write("short", "abc")], "at least 16 characters"],
    ["", secret, "no [[webhooks]] entry"],
    [`${ENTRY}cannary = 1`, secret, "Did you mean canary?"],
    [`${ENTRY}action = "test"\nreboot = "always"`, secret, "would boot the old system"],
    [ENTRY, [...secret, "--nkey-file", "absent.nkey"], "does not exist"],
    [ENTRY.replace(/target.*/, ""), secret, "No target is named"],
  ];
  for (const [config, args, words] of cases) {
    const done = await lab.cli(["serve", "--http-address", "0", "--config", lab.write("hooks.toml", config), ...args]);
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining(words)]);
  }
});
