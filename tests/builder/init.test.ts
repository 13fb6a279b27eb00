import { expect, test } from "bun:test";
import { rmSync, statSync } from "node:fs";
import { Builder } from "../lab/builder.ts";
import { hostFlags, InitSandbox } from "../lab/init.ts";
import { Lab } from "../lab/lab.ts";
import { all } from "../lab/scenes.ts";

const HOSTS = hostFlags("web1:test", "ns1:prod");

test("init --builder adds to a fleet, is remembered, and can be undone", async () => {
  await using lab = new InitSandbox();
  const { public_keys: earlier } = await lab.init(HOSTS, { env: { HOMELAB_DEPLOY_BUILDER: "true" } });
  const without = lab.files;
  expect(Object.values(without).join()).not.toMatch(/builder|\.build\./);

  const { created, changed, public_keys: keys } = await lab.init(["--builder"]);
  expect([created, changed, keys]).toEqual([["builder"], [], { ...earlier, builder: expect.stringMatching(/^U/) }]);
  expect(statSync(lab.path("fleet/keys/builder.nkey")).mode & 0o777).toBe(0o600);
  expect(lab.read("fleet.nix")).toContain(`builderKeys = [ "${keys.builder}" ];`);
  const withBuilder = lab.files;
  expect((await lab.spawnInit([])).stdout).toContain("Put keys/builder.nkey at /run/secrets/");
  expect(lab.files).toEqual(withBuilder);

  expect((await lab.init(["--builder=false"])).warnings).toContainEqual(expect.stringContaining("one more deploy"));
  await lab.init();
  expect(lab.files).toEqual({ ...without, "keys/builder.nkey": withBuilder["keys/builder.nkey"] });
  await lab.init(["--builder"]);
  expect(lab.files).toEqual(withBuilder);

  await lab.init(hostFlags("nas:prod"));
  expect(lab.read("nats-users.conf")).toContain('"deploy.build.nas"');
  rmSync(lab.path("fleet/keys/builder.nkey"));
  expect((await lab.init()).changed).toEqual(["builder"]);
  expect(Object.values(lab.files).join()).not.toContain(keys.builder);
});

test("its NATS users let hosts deploy through the builder, under a prefix, and do nothing more", async () => {
  await using lab = await Lab.start({ web1: { stopped: true }, ns1: { tier: "prod", stopped: true } });
  const init = await lab.cli(["init", "--dir=fleet", "--prefix=home", "--builder", "--json", ...HOSTS]);
  const keys = init.json.public_keys;
  await lab.nats.restart('include "../fleet/nats-users.conf"');
  const seedOf = (name) => lab.path(`fleet/keys/${name}.nkey`);
  const login = (name) => ({ "nkey-file": seedOf(name), "discover-subject": "home.deploy.discover" });
  const builder = await new Builder(lab, "builder", login("builder")).start();
  for (const host of Object.values(lab.hosts)) {
    await host.start({
      ...login(`host-${host.name}`),
      "deploy-subject": "home.deploy.<tier>.<hostname>",
      "builder-key": keys.builder,
      "rebuild-command": "no-such-program",
    });
  }
  await lab.repo.commit({ note: "new" });
  const onlyConfig = { HOMELAB_DEPLOY_NATS_URL: "", HOMELAB_DEPLOY_NKEY_FILE: "" };
  const done = await lab.cli(["deploy", "ns1", "web1", "--config=fleet/config.toml"], onlyConfig);
  expect([lab.hosts.ns1.notes, lab.hosts.web1.notes], done.output).toEqual([all("new"), all("new")]);
  expect(builder.process.stderr).not.toContain("denied");

  const inboxes = ["admin", "host-web1", "host-ns1"].map((name) => `responses.${keys[name]}.x`);
  const subjects = ["build.web1", "build.ns1", "prod.ns1", "discover", ...inboxes];
  const expected = {
    builder: { publish: inboxes, subscribe: ["build.web1", "build.ns1", "build.*"] },
    "host-web1": { publish: ["build.web1", ...inboxes], subscribe: ["discover", inboxes[1]] },
    "host-ns1": { publish: ["build.ns1", ...inboxes], subscribe: ["prod.ns1", "discover", inboxes[2]] },
    mcp: { publish: ["discover"], subscribe: [] },
    admin: { publish: ["prod.ns1", "discover"], subscribe: [inboxes[0]] },
  };
  for (const [name, rights] of Object.entries(expected)) {
    const peer = await lab.peer(seedOf(name));
    const allowed = { publish: [], subscribe: [] };
    for (const [operation, tried] of Object.entries({
      publish: subjects,
      subscribe: [...subjects, "build.*", "responses.>", ">"],
    })) {
      for (const subject of tried)
        if (!(await peer.isDenied(operation, `home.deploy.${subject}`))) allowed[operation].push(subject);
    }
    expect([name, allowed]).toEqual([name, rights]);
  }
});
