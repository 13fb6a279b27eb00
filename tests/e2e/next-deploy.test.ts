// A system is verified only if the listener that it brings could take the next deploy.
import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { all, deployNew } from "../lab/scenes.ts";

/** Deploys a commit whose activation restarts the listener with other flags. */
async function bring(lab, flags, target = "deploy.test.web1", ...args) {
  const gate = lab.gate();
  await lab.repo.commit({ note: "new", activate: gate.script });
  const done = lab.cli([target, "--json", ...args]);
  await gate.reached();
  await lab.hosts.web1.restart(flags);
  gate.open();
  return done;
}

test("a commit is rolled back unless its listener trusts the key that asked", async () => {
  await using lab = await Lab.start();
  const [admin, other] = ["admin", "mcp"].map((user) => lab.nats.publicKeys.get(user));
  expect((await bring(lab, { "trusted-key": other })).json.hosts).toMatchObject([
    { error: "locked_out", rolled_back: true, message: expect.stringContaining(admin) },
  ]);
  expect(lab.hosts.web1.notes).toEqual(all("first"));
  await lab.hosts.web1.restart();
  expect((await bring(lab, { "trusted-key": [admin, other] })).code).toBe(0);
});

test("a commit is rolled back unless a flake URL that it changes leads to a repository", async () => {
  await using lab = await Lab.start({ web1: { flags: { "confirm-timeout": "4" } } });
  expect((await bring(lab, { "flake-url": lab.repo.flakeUrl.replace("hosts", "typo") })).json.hosts).toMatchObject([
    { error: "locked_out", rolled_back: true },
  ]);
  await lab.hosts.web1.restart({ "confirm-timeout": "60" });
  expect((await bring(lab, { "flake-url": `git+file://${lab.repo.bare}` })).code).toBe(0);
});

test("a forge that goes away during the switch fails nothing, where its URL stays", async () => {
  await using lab = await Lab.start({ web1: { flags: { "confirm-timeout": "20" } } });
  expect((await deployNew(lab, { activate: `kill ${lab.repo.daemon.pid}` })).status).toBe("completed");
});

test.each([
  ["deploy.test.web1", []],
  ["deploy.test.all", ["--canary", "1", "--soak", "1"]],
])("a commit that renames the host is one success that names both (%s %j)", async (target, args) => {
  await using lab = await Lab.start();
  const done = await bring(lab, { hostname: "web2" }, target, ...args);
  expect(done.json).toMatchObject({
    ok: true,
    missing: [],
    hosts: [{ hostname: "web1", renamed_to: "web2", message: expect.stringContaining("web1 is now called web2") }],
  });
  expect((await lab.cli(["status", "deploy.test.web2", "--json"])).json.hosts).toMatchObject([
    { hostname: "web2", lease: null },
  ]);
});
