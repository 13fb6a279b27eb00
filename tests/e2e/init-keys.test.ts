import { expect, test } from "bun:test";
import { appendFileSync, readFileSync, rmSync } from "node:fs";
import { parseConfig } from "@homelab-deploy/command-line";
import { hostFlags, InitSandbox } from "../lab/init.ts";
import { run } from "../lab/processes.ts";

const keysIn = (hosts) => Object.fromEntries(Object.entries(hosts).map(([name, { key }]) => [name, key]));
const inventoryKeys = (lab) => keysIn(JSON.parse(lab.read("hosts.json")));

test("a host's key may be a .pub file, its text, a scan, an NKey or an inventory's, and then it needs no seed", async () => {
  await using lab = new InitSandbox();
  const [a, b, c, d, e, f] = await Promise.all([..."abcdef"].map((name) => lab.sshKey(name)));
  const ecdsa = await lab.sshKey("ecdsa", "ecdsa");
  const scan = `# c:22 SSH-2.0-OpenSSH_9.9\r\nc ${ecdsa.text}\r\n# c ${b.text}\r\nc ${c.text}\r\nother ${a.text}\r\n`;
  const first = await lab.init([
    ...hostFlags("a:test", "b:test", "c:prod", "d:prod", "f:prod", "seeded:prod"),
    `--host-key=a=${a.pub}`,
    `--host-key=b=${b.text} root@b`,
    `--host-key=c=${lab.write("scan", Buffer.from(`\ufeff${scan}`, "utf16le"))}`,
    `--host-key=d=${d.nkey}`,
    `--host-key=f=[192.0.2.1]:2222 ${f.text}\n[192.0.2.1]:2222 ${ecdsa.text}`,
    `--inventory=${lab.write("more.json", JSON.stringify({ e: { tier: "prod", key: e.text } }))}`,
  ]);
  expect(first).toMatchObject({ created: ["admin", "mcp", "webhook", "host-seeded"], changed: [] });
  expect(inventoryKeys(lab)).toEqual({
    ...{ a: a.nkey, b: b.nkey, c: c.nkey, d: d.nkey, e: e.nkey, f: f.nkey },
    seeded: first.public_keys["host-seeded"],
  });
  const before = lab.files;
  expect(await lab.init()).toMatchObject({ created: [], changed: [], public_keys: first.public_keys });
  expect(lab.files).toEqual(before);
});

test("known_hosts gives keys by plain and hashed names, and never a CA's, a revoked one or a wildcard's", async () => {
  await using lab = new InitSandbox();
  const hosts = ["plain", "listed", "port", "Domain", "hashed", "hashed-domain", "hashed-port", "renewed"];
  const keys = Object.fromEntries(await Promise.all(hosts.map(async (name) => [name, await lab.sshKey(name)])));
  const [ca, old, ecdsa] = await Promise.all([lab.sshKey("ca"), lab.sshKey("old"), lab.sshKey("ecdsa", "ecdsa")]);
  const hidden = lab.write(
    "hidden",
    `hashed ${keys.hashed.text}\nhashed-domain.lab.example.com ${keys["hashed-domain"].text}\n[hashed-port]:2200 ${keys["hashed-port"].text}\n`,
  );
  await run(["ssh-keygen", "-H", "-f", hidden], { env: lab.env });
  expect(readFileSync(hidden, "utf8")).not.toContain("hashed");
  const file = lab.write(
    "known_hosts",
    `# absent ${old.text}
plain ${ecdsa.text}
plain ${keys.plain.text} a comment
plain.lan ${keys.plain.text}
192.0.2.1,listed,alias ${keys.listed.text}
[port]:2200 ${keys.port.text}
domain.lab.example.com ${keys.Domain.text}
@cert-authority absent,plain ${ca.text}
*,absent.*,absently,192.0.2.9 ${ca.text}
renewed ${old.text}
renewed ${keys.renewed.text}
@revoked * ${old.text}
${readFileSync(hidden, "utf8")}`,
  );
  const done = await lab.init([
    ...hostFlags(...[...hosts, "absent", "192"].map((name) => `${name}:test`)),
    "--known-hosts",
    file,
  ]);
  expect(inventoryKeys(lab)).toMatchObject(Object.fromEntries(hosts.map((name) => [name, keys[name].nkey])));
  expect(done.created).toEqual(["admin", "mcp", "webhook", "host-192", "host-absent"]);
  expect(done.warnings.join()).toContain("no entry for absent");
  expect(done.warnings.join()).toContain("line 7 (domain.lab.example.com)");
});

test("bad input is refused with a remedy, changes no file, and never shows a private key", async () => {
  await using lab = new InitSandbox();
  const [one, two, taken] = await Promise.all(["one", "two", "taken"].map((name) => lab.sshKey(name)));
  const [rsa, ecdsa] = await Promise.all(["rsa", "ecdsa"].map((type) => lab.sshKey(type, type)));
  const { public_keys } = await lab.init(["--host", "web1:test", "--host-key", `web1=${taken.pub}`]);
  const [secret, seed] = [readFileSync(one.file, "utf8"), lab.read("keys/admin.nkey").trim()];
  let files = 0;
  const file = (text) => lab.write(`input-${++files}`, text);
  const before = lab.files;
  for (const [args, message] of [
    [["--host-key", `new=${rsa.pub}`], /only ssh-rsa.*ssh-keyscan -t ed25519 new/s],
    [["--host-key", `new=${ecdsa.text}`], "only ecdsa-sha2-nistp256"],
    [["--host-key", `new=${one.text.slice(0, -5)}`], "cut short"],
    [["--host-key", `new=${one.nkey.slice(0, -1)}`], "cut short"],
    [["--host-key", `new=${one.file}`], /a private key.*\.pub/s],
    [["--host-key", `new=${secret}`], "a private key"],
    [["--host-key", secret], "a private key"],
    [["--host-key", `new=${secret.split("\n")[1]}`], "a private key"],
    [["--host-key", `new=${seed}`], "a private key"],
    [["--host-key", `new=${file("# new:22 SSH-2.0-OpenSSH_9.9\n")}`], "no public key"],
    [["--host-key", `new=${one.text}\n${two.text}`], "2 different"],
    [["--host-key", one.pub], "NAME=FILE"],
    [["--host-key", `wbe1=${one.pub}`], "Did you mean web1?"],
    [["--host-key", `new=${one.pub}`, "--host-key", `new=${two.pub}`], "twice"],
    [["--host-key", `new=${taken.pub}`], /the same key.*cloned/s],
    [["--host-key", `new=${public_keys.mcp}`], "mcp and host-new have the same key"],
    [["--known-hosts", file(`new ${one.text}\nnew.lan ${two.text}\n`)], /two keys for new: line 1.*line 2/],
    [["--known-hosts", file(`new ${rsa.text}\n`)], "only ssh-rsa"],
    [["--known-hosts", file(`new ${one.text}\n@revoked * ${one.text}\n`)], "@revoked"],
    [["--known-hosts", one.file], "a private key"],
    [["--known-hosts", one.pub], "no known_hosts entry"],
    [["--inventory", file(JSON.stringify({ web1: { tier: "test", key: one.nkey } }))], `--host-key web1=${one.nkey}`],
    [["--flake-url", "/etc/nixos"], "does not name a git repository"],
    [["--flake-url", "github:lab/hosts#web1"], "has a #"],
    [["--tls-ca", one.file], "no certificate"],
    [["--server-cert", "/etc/cert.pem"], "both --server-cert and --server-key"],
    [["--server-cert", "/c", "--server-key", "/nix/store/a-key"], "every user can read"],
  ]) {
    const done = await lab.spawnInit(["--host", "new:test", ...args]);
    expect(done.stderr).toMatch(message);
    expect(done.code).toBe(2);
    for (const hidden of [secret.split("\n")[1].slice(0, 30), secret.split("\n")[3], seed])
      expect(done.output).not.toContain(hidden);
    expect(lab.files).toEqual(before);
  }
});

test("a key changes only by --host-key or by deleting its seed, and init says so", async () => {
  await using lab = new InitSandbox();
  const ssh = await lab.sshKey("ssh");
  const first = await lab.init(hostFlags("web1:test", "ns1:prod"));
  const stale = lab.write("stale.json", lab.read("hosts.json"));

  const kept = await lab.init(["--known-hosts", lab.write("known_hosts", `web1 ${ssh.text}\n`)]);
  expect(kept.public_keys).toEqual(first.public_keys);
  expect(kept.warnings.join()).toContain(`--host-key web1=${ssh.nkey}`);

  for (const name of ["host-ns1", "mcp"]) rmSync(lab.path(`fleet/keys/${name}.nkey`));
  const revoked = await lab.init(["--inventory", stale]);
  expect(revoked).toMatchObject({ created: ["mcp", "host-ns1"], changed: ["mcp", "host-ns1"] });
  for (const name of ["host-ns1", "mcp"]) expect(JSON.stringify(lab.files)).not.toContain(first.public_keys[name]);
  expect((await lab.spawnInit(["--inventory", stale])).code).toBe(2);

  const seed = lab.read("keys/host-web1.nkey");
  const changed = await lab.spawnInit(["--host-key", `web1=${ssh.pub}`]);
  expect(changed.stderr).toContain(`host-web1 changes from ${first.public_keys["host-web1"]} to ${ssh.nkey}`);
  expect(lab.read("keys/host-web1.nkey")).toBe(seed);
  expect((await lab.init()).public_keys["host-web1"]).toBe(ssh.nkey);

  await lab.init(["--host-key", `web1=${first.public_keys["host-web1"]}`]);
  expect(lab.read("fleet.nix")).not.toContain("/etc/ssh");
});

test("hosts under [hosts] in config.toml get their keys there, however the table is written", async () => {
  await using lab = new InitSandbox();
  await lab.init(["--host", "web1:test"]);
  const tables = `
[hosts] # mine
inline = { tier = "prod", labels = { key = "a label" } }
dotted.tier = "prod"

[hosts.nas] # [hosts.nas2]
tier = "prod"
[hosts.nas.labels]
nas = "yes"

[hosts."web1"]
tier = "test"
`;
  appendFileSync(lab.path("fleet/config.toml"), tables);
  const configKeys = () => keysIn(parseConfig(lab.read("config.toml"), "").hosts);
  await lab.init();
  expect(configKeys()).toEqual(inventoryKeys(lab));
  expect(lab.read("config.toml")).toContain('[hosts] # mine\ninline = { key = "U');

  for (const name of ["inline", "dotted", "nas"]) rmSync(lab.path(`fleet/keys/host-${name}.nkey`));
  expect((await lab.init()).changed).toHaveLength(3);
  expect(configKeys()).toEqual(inventoryKeys(lab));
  expect((await lab.init(["--host", "nas:test"])).warnings.join()).toContain("gives nas another tier");
});
