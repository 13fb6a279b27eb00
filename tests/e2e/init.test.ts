import { expect, test } from "bun:test";
import { appendFileSync, readdirSync, readFileSync, statSync } from "node:fs";
import { connect } from "@nats-io/transport-node";
import { Lab } from "../lab/lab.ts";
import { evalNix } from "../lab/nix.ts";
import { run } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

const ONLY_CONFIG = {
  HOMELAB_DEPLOY_NATS_URL: "",
  HOMELAB_DEPLOY_NKEY_FILE: "",
  HOMELAB_DEPLOY_CONFIG: "fleet/config.toml",
};

const ACCOUNT = 'HOMELAB_DEPLOY { include "../fleet/nats-account.conf" }';
const SERVER_CONFIGS = {
  conf: () => 'include "../fleet/nats-users.conf"',
  nix: async (lab) => JSON.stringify(await evalNix(lab, `import ${lab.path("fleet/nats-users.nix")}`), null, 1),
  account: (lab) => `${lab.nats.authorization()}\naccounts { ${ACCOUNT} }`,
};

/** A lab that runs on what init wrote, and on nothing else. */
async function startFromInit({ prefix = [], flags = {}, stopped = false } = {}) {
  const lab = await Lab.start({ web1: { stopped: true }, ns1: { tier: "prod", role: "dns", stopped: true } });
  const init = await lab.cli([
    "init",
    "--dir",
    "fleet",
    "--host",
    "web1:test",
    "--host",
    "ns1:prod:dns",
    "--json",
    ...prefix,
  ]);
  await lab.nats.restart(SERVER_CONFIGS.conf());
  const key = (name) => lab.path(`fleet/keys/${name}.nkey`);
  for (const host of stopped ? [] : Object.values(lab.hosts))
    await host.start({ "nkey-file": key(`host-${host.name}`), ...flags });
  return Object.assign(lab, { key, publicKeys: init.json.public_keys });
}

test("what init writes is a working fleet, for the admin and for the assistant", async () => {
  await using lab = await startFromInit();
  expect((await lab.cli(["deploy", "ns1", "web1"], ONLY_CONFIG)).stdout).toContain("2 completed");
  const { args } = JSON.parse(readFileSync(lab.path("fleet/mcp.json"), "utf8")).mcpServers["homelab-deploy"];
  const assistant = await lab.mcp(args, ONLY_CONFIG);
  expect((await assistant.callTool({ name: "deploy", arguments: { all: true } })).structuredContent.ok).toBe(true);
  expect((await lab.cli(["deploy", "ns1", "--nkey-file", lab.key("mcp")], ONLY_CONFIG)).code).toBe(3);
  expect(Object.values(lab.hosts).flatMap((host) => host.log.filter((line) => line.level === "error"))).toEqual([]);
});

test("each key may do its own job and nothing more, by each form of the users", async () => {
  await using lab = await startFromInit({ stopped: true });
  const [adminInbox, mcpInbox] = ["admin", "mcp"].map((name) => `deploy.responses.${lab.publicKeys[name]}.x`);
  const test = ["deploy.test.web1", "deploy.test.all"];
  const prod = ["deploy.prod.ns1", "deploy.prod.all", "deploy.prod.role.dns"];
  const subjects = [...test, ...prod, "deploy.test.web2", "deploy.discover", adminInbox, mcpInbox, "other"];
  const wildcards = [">", "deploy.>", "deploy.*.all", "deploy.test.*", "deploy.responses.>", "deploy.responses.*.x"];
  const expected = {
    admin: { publish: [...test, ...prod, "deploy.test.web2", "deploy.discover"], subscribe: [adminInbox] },
    mcp: { publish: [...test, "deploy.test.web2", "deploy.discover"], subscribe: [mcpInbox] },
    webhook: { publish: [...test, ...prod, "deploy.test.web2", "deploy.discover"], subscribe: [] },
    "host-web1": { publish: [adminInbox, mcpInbox], subscribe: [...test, "deploy.discover"] },
    "host-ns1": { publish: [adminInbox, mcpInbox], subscribe: [...prod, "deploy.discover"] },
  };
  for (const [form, config] of Object.entries(SERVER_CONFIGS)) {
    await lab.nats.restart(await config(lab));
    for (const [name, rights] of Object.entries(expected)) {
      const peer = await lab.peer(lab.key(name));
      const allowed = { publish: [], subscribe: [] };
      for (const subject of subjects) if (!(await peer.isDenied("publish", subject))) allowed.publish.push(subject);
      for (const subject of [...subjects, ...wildcards])
        if (!(await peer.isDenied("subscribe", subject))) allowed.subscribe.push(subject);
      expect([form, name, allowed]).toEqual([form, name, rights]);
      await peer.nats.close();
    }
  }
});

test("the account adds to a server's users, whether those are in authorization or in accounts", async () => {
  await using lab = await startFromInit({ stopped: true });
  const user = "user: old, password: secret";
  for (const config of [
    `authorization { users: [ { ${user} } ] }\naccounts { ${ACCOUNT} }`,
    `accounts { ${ACCOUNT} }\nauthorization { users: [ { ${user} } ] }`,
    `accounts {\nHOME { users: [ { ${user} } ] }\n${ACCOUNT}\n}`,
  ]) {
    await lab.nats.restart(config);
    const [admin, host] = [await lab.peer(lab.key("admin")), await lab.peer(lab.key("host-ns1"))];
    const heard = await host.listen("deploy.prod.ns1");
    const old = await connect({ servers: lab.nats.url, user: "old", pass: "secret" });
    old.publish("deploy.prod.ns1", '"old"');
    await old.flush();
    admin.publish("deploy.prod.ns1", '"admin"');
    await until(() => heard.includes("admin"));
    expect([config, heard]).toEqual([config, ["admin"]]);
    await Promise.all([old.close(), admin.nats.close(), host.nats.close()]);
  }
});

test("a prefix reaches the permissions and the config, and stays on the next run", async () => {
  const flags = { "discover-subject": "home.deploy.discover", "deploy-subject": "home.deploy.<tier>.<hostname>" };
  await using lab = await startFromInit({ prefix: ["--prefix", "home"], flags });
  expect((await lab.cli(["deploy", "ns1"], ONLY_CONFIG)).code).toBe(0);
  await lab.cli(["init", "--dir", "fleet", "--host", "nas:prod"]);
  expect(readFileSync(lab.path("fleet/fleet.nix"), "utf8")).toContain('discoverSubject = "home.deploy.discover";');
  expect(readFileSync(lab.path("fleet/nats-users.conf"), "utf8")).toContain('"home.deploy.prod.nas"');
});

test("run again, it adds hosts, and keeps the keys and the user's settings; git sees no seed", async () => {
  await using lab = await Lab.start({});
  const read = (name) => readFileSync(lab.path(`fleet/${name}`), "utf8");
  const first = await lab.cli(["init", "--dir", "fleet", "--host", "web1:test"]);
  const seed = read("keys/admin.nkey");
  expect(first.stdout).toContain("hd-deploy doctor");
  expect(first.output).not.toContain(seed.trim());
  appendFileSync(lab.path("fleet/config.toml"), 'branch = "main" # mine\n\n[aliases]\nw = "web1"\n');

  const inventory = lab.write(
    "inventory.json",
    JSON.stringify({ ns1: { tier: "prod", role: "dns", labels: { site: "home" } } }),
  );
  const second = await lab.cli([
    "init",
    "--dir",
    "fleet",
    "--inventory",
    inventory,
    "--nats-url",
    "nats.example.com",
    "--json",
  ]);
  expect(second.json.created).toEqual(["host-ns1"]);
  expect(read("keys/admin.nkey")).toBe(seed);
  expect(Object.keys(JSON.parse(read("hosts.json")))).toEqual(["ns1", "web1"]);
  expect(read("config.toml")).toMatch(/nats_url = "nats:\/\/nats.example.com:4222"[\s\S]*# mine\n\n\[aliases\]/);
  const keys = readdirSync(lab.path("fleet/keys")).filter((name) => name.endsWith(".nkey"));
  expect(keys.map((name) => statSync(lab.path(`fleet/keys/${name}`)).mode & 0o777)).toEqual(Array(5).fill(0o600));
  expect(
    await run(["sh", "-c", "git init -q; git add -A; git ls-files"], { cwd: lab.path("fleet"), env: lab.env }),
  ).not.toContain("keys");

  for (const host of ["web1", "*:test", "a:staging", "../x:test", "a:test:all"]) {
    expect((await lab.cli(["init", "--dir", "other", "--host", host])).code).toBe(2);
  }
  expect(readdirSync(lab.dir)).not.toContain("other");
});

test("keygen makes a private key file and never overwrites one", async () => {
  await using lab = await Lab.start({});
  const made = await lab.cli(["keygen", "new.nkey"]);
  expect(made.stdout).toMatch(/^U[A-Z2-7]{55}\n$/);
  expect(statSync(lab.path("new.nkey")).mode & 0o777).toBe(0o600);
  expect((await lab.cli(["keygen", "new.nkey"])).code).toBe(2);
  expect((await lab.cli(["keygen", "--public", "new.nkey"])).stdout).toBe(made.stdout);
  expect((await lab.cli(["keygen"])).stdout).toMatch(/^SU[A-Z2-7]{56}\n$/);
});
