import { expect, test } from "bun:test";
import { copyFileSync, writeFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { binary, isRunning, kill, Process } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

test("it starts before NATS and its key, and rereads the key on each connect", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [host, keyFile] = [lab.hosts.web1, lab.path("late.nkey")];
  await lab.nats.stop();
  const listener = host.launch({ "nkey-file": keyFile });
  await listener.prints("late.nkey: it does not exist");
  copyFileSync(lab.nats.key("listener"), keyFile);
  await listener.prints("Cannot reach NATS");

  lab.nats.removeUser("listener");
  lab.nats.addUser("rotated", { publish: ["deploy.responses.>"], subscribe: ["deploy.>"] });
  await lab.nats.start();
  await listener.prints(`denies the key ${lab.nats.publicKeys.get("listener")}`);
  copyFileSync(lab.nats.key("rotated"), keyFile);
  await host.logs("connected");
  expect((await lab.deploy("web1")).status).toBe("completed");
  expect(listener.stderr).not.toMatch(/SU[A-Z2-7]{50}/);
});

test("it notices a link that has gone dead without closing", async () => {
  await using lab = await Lab.start();
  kill(lab.nats.process.pid, "SIGSTOP");
  expect(await lab.hosts.web1.logs("disconnected")).toMatchObject({
    level: "warn",
    message: "the server stopped answering",
  });
  kill(lab.nats.process.pid, "SIGCONT");
  await lab.hosts.web1.logs("connected", 2);
  expect((await lab.deploy("web1")).status).toBe("completed");
});

test("SIGTERM stops it and not its job, even while NATS hangs", async () => {
  await using lab = await Lab.start();
  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  lab.spawn(["deploy.test.web1"]);
  await gate.reached();
  kill(lab.nats.process.pid, "SIGSTOP");
  expect((await lab.hosts.web1.listener.stop()).code).toBe(0);
  expect(isRunning(lab.hosts.web1.jobPid)).toBe(true);
});

test("it names a missing tool and a denied subscription", async () => {
  await using lab = await Lab.start({
    web1: {
      flags: { "rebuild-command": "no-such-rebuild", "deploy-subject": ["deploy.<tier>.<hostname>", "elsewhere.all"] },
    },
  });
  expect(await lab.hosts.web1.logs("missing_tool")).toMatchObject({ level: "error", tool: "no-such-rebuild" });
  expect(await lab.hosts.web1.logs("subscription_denied")).toMatchObject({ level: "error", subject: "elsewhere.all" });
  const result = await lab.deploy("web1");
  expect(result).toMatchObject({ status: "rejected", error: "missing_tool" });
  expect(result.message).toContain("no-such-rebuild is not on the listener's PATH");
});

test("it takes up a denied subscription once the server allows it", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  lab.nats.addUser("listener", { publish: ["deploy.responses.>"], subscribe: ["deploy.discover"] });
  await lab.nats.restart();
  await lab.hosts.web1.start();
  lab.nats.addUser("listener", { publish: ["deploy.responses.>"], subscribe: ["deploy.>"] });
  lab.nats.reload();
  await until(async () => (await lab.cli(["deploy.test.all"])).code === 0);
  expect(lab.hosts.web1.log.filter((line) => line.event === "subscription_denied")).toHaveLength(2);
});

test("it logs one key=value line per event", async () => {
  await using lab = await Lab.start({ web1: { flags: { "log-format": "logfmt" } } });
  const commit = await lab.repo.commit({ build: "exit 3" });
  await lab.deploy("web1");
  const lines = (await lab.hosts.web1.listener.stop()).stderr.trim().split("\n");
  for (const line of lines) expect(line).toMatch(/^time=\S+ level=\w+ event=\w+( \w+=([^\s"]+|"([^"\\]|\\.)*"))*$/);
  const events = lines.map((line) => line.replace(/^time=\S+ /, "").replace(/ id=\S+/, ""));
  expect(events).toContain(
    `level=info event=request subject=deploy.test.web1 action=switch revision=master by=${lab.nats.publicKeys.get("admin")}`,
  );
  expect(events).toContain(
    `level=info event=started action=switch revision=master commit=${commit} ref=refs/heads/master`,
  );
  expect(events).toContain("level=warn event=exited command=build exit_code=1");
  expect(events).toContainEqual(
    expect.stringMatching(/^level=error event=finished action=switch status=failed error=build_failed/),
  );
});

test("bad requests are refused, run nothing and leave it serving", async () => {
  await using lab = await Lab.start();
  const [peer, host] = [await lab.peer("anything"), lab.hosts.web1];
  const good = { action: "switch", revision: "master" };
  const revisions = [
    "--upload-pack=x",
    "a?dir=b",
    "a#b",
    "a b",
    "$(id)",
    "../x",
    "",
    "a\nb",
    "x".repeat(300),
    7,
    null,
    undefined,
  ];
  const cases = [
    ...revisions.map((revision) => [{ revision }, "invalid_revision"]),
    ...["build-vm", "SWITCH", "--help", "", ["switch"], undefined].map((action) => [{ action }, "invalid_action"]),
    [{ id: "../../etc" }, "invalid_request"],
    [{ progress: "yes" }, "invalid_request"],
    [{ padding: "x".repeat(500_000) }, "invalid_request"],
  ];
  for (const [fields, error] of cases) {
    expect(await peer.ask("deploy.test.web1", { ...good, ...fields })).toMatchObject({
      hostname: "web1",
      status: "rejected",
      error,
    });
  }

  const foreign = await peer.listen("deploy.prod.>");
  const replyTos = [
    "deploy.prod.all",
    "deploy.responses",
    "deploy.responsesX.a",
    "deploy.responses.>",
    "deploy.responses.a b\r\nPUB",
    5,
    undefined,
  ];
  const unanswerable = [
    "{",
    "",
    "null",
    "[]",
    new Uint8Array([0xff, 0]),
    ...replyTos.map((reply_to) => ({ ...good, reply_to })),
  ];
  for (const subject of ["deploy.test.web1", "deploy.discover"])
    for (const message of unanswerable) peer.publish(subject, message);
  await host.logs("ignored", unanswerable.length * 2);

  expect([host.jobDirs, foreign]).toEqual([[], []]);
  expect((await peer.ask("deploy.test.web1", { ...good, from_the_future: { a: 1 } })).status).toBe("completed");
});

test("bad settings end it with status 2 and the remedy", async () => {
  await using lab = await Lab.start();
  const cases = [
    [{ hostname: "*" }, "no dot or wildcard"],
    [{ hostname: "a.b" }, "no dot or wildcard"],
    [{ role: "all" }, "subjects reserve"],
    [{ tier: "prd" }, "Did you mean prod?"],
    [{ teir: "prod" }, "Did you mean --tier?"],
    [{ timeout: "soon" }, "must be a duration"],
    [{ "flake-url": "https://ci:s3cr3t@git.example.com/hosts" }, "Put git+ before it"],
    [{ "deploy-subject": "deploy.<host>" }, "only placeholders"],
    [{ "response-prefix": "deploy" }, "lies under the response prefix"],
    [{ "state-dir": `${lab.write("file", "")}/state` }, "Cannot use the state directory"],
    [{}, "Another listener"],
  ];
  for (const [flags, words] of cases) {
    const done = await lab.hosts.web1.launch(flags).exited;
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining(words)]);
    expect(done.stderr).not.toContain("s3cr3t");
  }
});

test("damaged state files cost neither the listener nor a true answer", async () => {
  await using lab = await Lab.start();
  const host = lab.hosts.web1;
  await lab.deploy("web1");
  await host.listener.stop();
  const [job] = host.jobDirs;
  for (const file of [`${job}/job.json`, `${host.stateDir}/host.json`, `${host.stateDir}/listener.json`])
    writeFileSync(file, '{"vers');
  await host.start();
  expect((await lab.deploy("web1")).status).toBe("completed");
  expect(host.actions).toEqual(["build", "build"]);
  expect(host.switches).toHaveLength(2);
});

test.each(["hd-listener", "hd-deploy", "hd-mcp"])("%s has --help with examples, and --version", async (name) => {
  const output = async (flag) => (await new Process([binary(name), flag], { env: {} }).exited).stdout;
  expect(await output("--help")).toMatch(new RegExp(`EXAMPLES\n\n  ${name} `));
  expect(await output("--version")).toMatch(new RegExp(`^${name} \\d+\\.\\d+\\.\\d+\n$`));
});
