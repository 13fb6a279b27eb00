import { describe, expect, test } from "bun:test";
import { createServer } from "node:net";
import { Lab } from "../lab/lab.ts";
import { writeKey } from "../lab/nats.ts";
import { freePort, kill } from "../lab/processes.ts";

const FLEET = {
  web1: { role: "web", flags: { label: ["site=home", "gpu=yes"] } },
  web2: { role: "web", flags: { label: "site=cloud" } },
  ns1: { tier: "prod", role: "dns", flags: { label: "site=home" } },
};
const names = (done) => done.json.hosts.map((host) => host.hostname);

test("a branch goes live on a whole tier, and on no other host", async () => {
  await using lab = await Lab.start(FLEET);
  const commit = await lab.repo.commit({ note: "new", branch: "some/branch" });
  const done = await lab.cli(["deploy.test.all", "--branch", "some/branch"]);
  expect([done.code, done.stderr]).toEqual([0, ""]);
  expect(done.stdout).toContain(`✔ web2  Switched to generation 2 (commit ${commit.slice(0, 8)},`);
  expect(done.stdout).not.toContain("\x1b");
  expect(Object.values(lab.hosts).map((host) => host.notes.running)).toEqual(["new", "new", "first"]);
});

test("every way of selecting reaches exactly the hosts meant", async () => {
  await using lab = await Lab.start(FLEET);
  lab.write(
    "home/.config/homelab-deploy/config.toml",
    '[aliases]\nedge = ["web2", "deploy.prod.ns1"]\nprod-dns = "web1"\n',
  );
  const env = { HOMELAB_DEPLOY_ALIAS_PROD_DNS: "deploy.prod.role.dns" };
  expect(names(await lab.cli(["hosts", "--json", "--discover-timeout", "15"]))).toEqual(["ns1", "web1", "web2"]);
  const cases = [
    ["deploy deploy.test.web1", ["web1"]],
    ["deploy.test.all deploy.test.web1 deploy.test.role.web", ["web1", "web2"]],
    ["deploy ns1 web2", ["ns1", "web2"]],
    ["deploy web*", ["web1", "web2"]],
    ["deploy *1 --tier test", ["web1"]],
    ["deploy --tier prod --all", ["ns1"]],
    ["--tier test deploy --role web", ["web1", "web2"]],
    ["deploy --label site=home", ["ns1", "web1"]],
    ["deploy --label site=home --label gpu=yes", ["web1"]],
    ["deploy --tier test --all --label site=cloud", ["web2"]],
    ["Prod-DNS", ["ns1"]],
    ["edge", ["ns1", "web2"]],
  ];
  for (const [line, expected] of cases) {
    const jobs = () => Object.values(lab.hosts).reduce((sum, host) => sum + host.jobDirs.length, 0);
    const before = jobs();
    const done = await lab.cli([...line.split(" "), "--json"], env);
    expect([line, done.code, names(done), jobs() - before]).toEqual([line, 0, expected, expected.length]);
  }
});

test("a flag beats the environment, which beats the config file", async () => {
  await using lab = await Lab.start();
  for (const branch of ["from-file", "from-env", "from-flag"]) await lab.repo.commit({ note: branch, branch });
  const config = lab.write(
    "nats/config.toml",
    `nats_url = "127.0.0.1:${lab.nats.port}"\nnkey_file = "keys/admin.nkey"\nbranch = "from-file"\n`,
  );
  const deployed = async (args, env) => {
    await lab.cli(["deploy.test.web1", "--config", config, ...args], {
      HOMELAB_DEPLOY_NATS_URL: "",
      HOMELAB_DEPLOY_NKEY_FILE: "",
      ...env,
    });
    return lab.hosts.web1.notes.running;
  };
  expect(await deployed([], {})).toBe("from-file");
  expect(await deployed([], { HOMELAB_DEPLOY_BRANCH: "from-env" })).toBe("from-env");
  expect(await deployed(["--branch", "from-flag"], { HOMELAB_DEPLOY_BRANCH: "from-env" })).toBe("from-flag");
});

test("wrong usage exits with 2, suggests the nearest right word, and sends nothing", async () => {
  await using lab = await Lab.start();
  const typo = lab.write("typo.toml", 'brnach = "main"\n');
  const cases = [
    ["deploy.test.all --acton test", "Did you mean --action?"],
    ["deploy.test.all --action tset", "Did you mean test?"],
    ["deploy.test.all --action test --action switch", "given twice"],
    ["deploy.test.all --branch --force", "needs a value"],
    ["deploy.test.all --branch=--upload-pack=x", "must be a branch, tag or commit hash"],
    ["deploy.test.all --tier prod", "not a subject of --tier prod"],
    ["deploy.test.all --label a=b", "cannot narrow"],
    ["deploy.*.all", "no space, wildcard"],
    ["deploy", "No target is named"],
    ["deploy --tier test", "No target is named"],
    ["deploy --all", "needs a tier"],
    ["deploy web1 --tier test --all", "cannot go with a target"],
    ["hots", "Did you mean hosts?"],
    ["web1", "hd-deploy deploy HOST"],
    ["hosts web1", "Stray argument"],
    [`deploy.test.all --config ${typo}`, "Did you mean branch?"],
    ["deploy.test.all --nkey-file /nonexistent", "does not exist"],
    ["deploy.test.all --nats-url http://x", "must be a URL such as"],
  ];
  for (const [line, words] of cases) {
    const done = await lab.cli(line.split(" "));
    expect([line, done.code, done.stdout, done.stderr]).toEqual([line, 2, "", expect.stringContaining(words)]);
  }
  expect((await lab.cli(["deploy", "--json"])).json).toMatchObject({ ok: false, hosts: [], missing: [] });
  expect(lab.hosts.web1.log.filter((line) => line.event === "request")).toEqual([]);
});

test("an unreachable server, a denied key, a denied subject and nobody listening each have their message", async () => {
  await using lab = await Lab.start({ ns1: { tier: "prod" } });
  const outcome = async (...args) => {
    const done = await lab.cli(args);
    return `${done.code} ${done.stderr}`;
  };
  const [dead, mute] = [await freePort(), await freePort()];
  const silent = createServer(() => {}).listen(mute, "127.0.0.1");
  lab.defer(() => silent.close());
  const stranger = writeKey(lab.path("stranger.nkey"));

  expect(await outcome("deploy.prod.all", "--nats-url", `127.0.0.1:${dead}`)).toMatch(
    /^3 ✖ Cannot reach NATS at .*connection refused/,
  );
  expect(await outcome("hosts", "--nats-url", `127.0.0.1:${mute}`, "--connect-timeout", "1s")).toMatch(
    /^3 ✖ Cannot reach NATS at .*no answer/,
  );
  expect(await outcome("deploy.prod.all", "--nkey-file", lab.path("stranger.nkey"))).toMatch(
    new RegExp(`^3 .* denies the key ${stranger}`),
  );
  expect(await outcome("deploy.prod.all", "--nkey-file", lab.nats.key("mcp"))).toMatch(
    /^3 .*does not let the key \w+ publish to deploy.prod.all/,
  );
  expect(await outcome("deploy.test.all")).toMatch(/^1 ✖ Nobody is listening on deploy.test.all/);
  expect(await outcome("deploy", "ns2")).toMatch(/^1 ✖ No host "ns2" .* Did you mean ns1\?/);
  expect(lab.hosts.ns1.jobDirs).toEqual([]);
  expect(await outcome("deploy.prod.all", "--nats-url", `127.0.0.1:${dead},127.0.0.1:${mute},${lab.nats.url}`)).toBe(
    "0 ",
  );
});

describe("a host is named as missing while the others' results stand", () => {
  test("if it was seen before, until it is forgotten", async () => {
    await using lab = await Lab.start({ web1: {}, web2: {} });
    await lab.cli(["hosts"]);
    await lab.hosts.web2.listener.stop();
    const done = await lab.cli(["deploy.test.all", "--json"]);
    expect([done.code, names(done), done.json.missing, done.json.ok]).toEqual([1, ["web1"], ["web2"], false]);
    expect((await lab.cli(["deploy", "web2", "--json"])).json.missing).toEqual(["web2"]);
    expect((await lab.cli(["hosts"])).stdout).toMatch(/^web2 +test +- +missing/m);
    expect((await lab.cli(["forget", "web2"])).code).toBe(0);
    expect((await lab.cli(["deploy.test.all"])).code).toBe(0);
  });

  test("if the inventory lists it", async () => {
    await using lab = await Lab.start();
    const inventory = lab.write("hosts.json", JSON.stringify({ nas: { tier: "test" }, ns1: { tier: "prod" } }));
    const config = lab.write("config.toml", 'inventory = "hosts.json"\n[hosts.pi]\ntier = "test"\n');
    expect((await lab.cli(["deploy.test.all", "--json", "--inventory", inventory])).json.missing).toEqual(["nas"]);
    expect((await lab.cli(["deploy.test.all", "--json", "--config", config])).json.missing).toEqual(["nas", "pi"]);
  });

  test("if it dies in mid-deploy, though a quiet build is not taken for that", async () => {
    await using lab = await Lab.start({ web1: {}, web2: {} });
    const [slow, dying] = [lab.gate(), lab.gate()];
    await lab.repo.commit({ hosts: { web1: { build: slow.script }, web2: { build: dying.script } } });
    const client = lab.spawn(["deploy.test.all", "--silence-timeout", "6"]);
    await Promise.all([slow.reached(), client.prints("web2: build")]);
    await lab.hosts.web2.listener.stop("SIGKILL");
    await client.prints("web2: went silent for 6s in its build phase");
    slow.open();
    expect((await client.exited).code).toBe(1);
    expect(client.stdout).toContain("1 completed, 1 missing");
    expect(client.stdout).not.toContain("web1: went silent");
  });
});

test("a variable cannot choose hosts by itself, and a misspelt one is an error", async () => {
  await using lab = await Lab.start({ web1: { role: "web" } });
  const bare = await lab.cli(["deploy"], { HOMELAB_DEPLOY_TIER: "test", HOMELAB_DEPLOY_ROLE: "web" });
  expect([bare.code, bare.stderr]).toEqual([2, expect.stringContaining("No target is named")]);
  const typo = await lab.cli(["deploy.test.all"], { HOMELAB_DEPLOY_ACTON: "test" });
  expect([typo.code, typo.stderr]).toEqual([2, expect.stringContaining("Did you mean HOMELAB_DEPLOY_ACTION?")]);
  expect(lab.hosts.web1.jobDirs).toEqual([]);
});

test("a host that has drifted from its inventory entry is named, not left out", async () => {
  await using lab = await Lab.start({ web1: { role: "web" }, web2: {} });
  const inventory = lab.write(
    "hosts.json",
    JSON.stringify({ web1: { tier: "test", role: "web" }, web2: { tier: "test", role: "web" } }),
  );
  const done = await lab.cli(["deploy", "--tier", "test", "--role", "web", "--inventory", inventory, "--json"]);
  expect([done.code, names(done), done.json.missing]).toEqual([1, ["web1"], ["web2"]]);
});

test("a client that was suspended for longer than its patience still gets the result", async () => {
  await using lab = await Lab.start();
  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  const client = lab.spawn(["deploy.test.all", "--silence-timeout", "3"]);
  await client.prints("web1: build");
  kill(client.pid, "SIGSTOP");
  await lab.nats.restart();
  gate.open();
  await Promise.all([lab.hosts.web1.logs("finished"), Bun.sleep(3500)]);
  kill(client.pid, "SIGCONT");
  expect((await client.exited).code).toBe(0);
});

test("Ctrl-C leaves the job running and says so", async () => {
  await using lab = await Lab.start();
  const gate = lab.gate();
  await lab.repo.commit({ note: "new", build: gate.script });
  const client = lab.spawn(["deploy.test.all", "--json"]);
  await gate.reached();
  expect((await client.stop("SIGINT")).code).toBe(130);
  expect(client.stderr).toContain("keep running on web1");
  expect(client.json).toMatchObject({ ok: false, hosts: [], running: ["web1"] });
  gate.open();
  await lab.hosts.web1.logs("finished");
  expect(lab.hosts.web1.notes.running).toBe("new");
});

test("--verbose streams the output, and keeps it off a JSON stdout", async () => {
  await using lab = await Lab.start();
  const gate = lab.gate();
  await lab.repo.commit({ activate: `echo 'restarting nginx'; ${gate.script}` });
  const client = lab.spawn(["deploy.test.all", "--verbose", "--json"]);
  await client.prints("web1 | restarting nginx");
  gate.open();
  expect((await client.exited).json.ok).toBe(true);
});

test("a host's words cannot drive the terminal or forge another host's line", async () => {
  await using lab = await Lab.start({});
  const message = "\x1b[2J\x1b]0;title\x07bad\r\n✔ ns1  Switched\u202e\x9b1m";
  await (await lab.peer("listener")).impersonate({ hostname: "evil", tier: "test" }, (_, reply) => {
    reply("started", { message });
    reply("failed", { error: "x\n✔ ns1", message });
    reply("completed");
  });
  const done = await lab.cli(["deploy.test.all"]);
  expect(done.code).toBe(1);
  for (const character of ["\x1b", "\x07", "\r", "\u202e", "\x9b"]) expect(done.output).not.toContain(character);
  expect(done.stdout).not.toMatch(/^✔/m);
});
