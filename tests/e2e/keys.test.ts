import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { createAccount, createOperator, createUser } from "@nats-io/nkeys";
import { makeCertificates } from "../lab/certificates.ts";
import { Lab } from "../lab/lab.ts";

const seedOf = (pair) => Buffer.from(pair.getSeed()).toString();

test("a seed works however it was saved or fetched", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await lab.hosts.web1.start({ "nkey-file": [], "nkey-command": `cat ${lab.nats.key("listener")}` });
  const seed = readFileSync(lab.nats.key("admin"), "utf8").trim();
  const forms = [
    seed,
    `\uFEFF${seed}\r\n`,
    `  ${seed} \n\n`,
    Buffer.from(`\uFEFF${seed}\r\n`, "utf16le"),
    `${seed}\n${lab.nats.publicKeys.get("admin")}\n`,
    JSON.stringify({ seed }),
  ];
  for (const form of forms) expect((await lab.cli(["hosts", "--nkey-file", lab.write("form", form)])).code).toBe(0);
  // The flag wins over the lab's HOMELAB_DEPLOY_NKEY_FILE.
  const result = await lab.deploy("web1", "--nkey-command", `cat ${lab.nats.key("mcp")}; echo 'login: mcp'`);
  expect(result.requester.key).toBe(lab.nats.publicKeys.get("mcp"));
});

test("what is not a user's seed is named as what it is, and never shown", async () => {
  await using lab = await Lab.start({});
  const seed = seedOf(createUser());
  const file = (content) => ["--nkey-file", lab.write(`key-${crypto.randomUUID()}`, content)];
  const cases = [
    [file(createUser().getPublicKey()), "a public key, not a seed"],
    [file(seedOf(createAccount())), "an account's seed"],
    [file(seedOf(createOperator())), "an operator's seed"],
    [file(seed.slice(0, 50)), "cut short"],
    [file(`${seed.slice(0, 40)}${seed[40] === "A" ? "B" : "A"}${seed.slice(41)}`), "checksum"],
    [file(`${seed}\n${seedOf(createUser())}`), "2 seeds"],
    [file("-----BEGIN OPENSSH PRIVATE KEY-----"), "damaged or cut short"],
    [file("AGE-SECRET-KEY-1"), "not an NKey"],
    [file(""), "holds nothing"],
    [["--nkey-file", seed], "A key itself is given"],
    [["--nkey-command", `echo 'vault is sealed' >&2; exit 2 # ${seed}`], "status 2: vault is sealed"],
    [[...file(seed), "--nkey-command", "true"], "Keep one"],
  ];
  for (const [args, words] of cases) {
    const done = await lab.cli(["hosts", ...args]);
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining(words)]);
    expect(done.output).not.toContain(seed.slice(4, 30));
  }
});

test("a .creds file signs in to a server in operator mode, and one that is denied says why", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [operator, account, user] = [createOperator(), createAccount(), createUser()];
  const jwt = (issuer, subject, nats, times = {}) => {
    const claims = {
      iat: Math.floor(Date.now() / 1000) - 60,
      ...times,
      iss: issuer.getPublicKey(),
      sub: subject.getPublicKey(),
      nats: { ...nats, version: 2 },
    };
    const text = [{ typ: "JWT", alg: "ed25519-nkey" }, claims]
      .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
      .join(".");
    return `${text}.${Buffer.from(issuer.sign(Buffer.from(text))).toString("base64url")}`;
  };
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const accountJwt = jwt(operator, account, { type: "account", limits: { ...unlimited, conn: -1 } });
  await lab.nats.restart(
    `operator: "${jwt(operator, operator, { type: "operator" })}"\nresolver: MEMORY\nresolver_preload: { ${account.getPublicKey()}: "${accountJwt}" }`,
  );
  const block = (name, text) => `-----BEGIN ${name}-----\r\n${text}\r\n------END ${name}------\r\n\r\n`;
  const credsFor = (times, issuer = account, holder = user) =>
    lab.write(
      `${crypto.randomUUID()}.creds`,
      block("NATS USER JWT", jwt(issuer, user, { type: "user", ...unlimited }, times)) +
        block("USER NKEY SEED", seedOf(holder)),
    );
  const creds = credsFor({ exp: 4_000_000_000 });
  await lab.hosts.web1.start({ "nkey-file": creds, "trusted-key": user.getPublicKey() });
  expect((await lab.deploy("web1", "--nkey-file", creds)).status).toBe("completed");

  const cases = [
    [credsFor({ exp: 1_000_000_000 }), /expired at 2001-09-09.*\n.*Issue a new .creds/],
    [credsFor({ nbf: 4_000_000_000 }), /not valid before 2096-10-02/],
    [credsFor({}, account, createUser()), /JWT beside it is another user's/],
    [credsFor({}, createAccount()), /knows the user's account/],
  ];
  for (const [file, words] of cases) {
    const done = await lab.cli(["hosts", "--nkey-file", file]);
    expect([done.code, done.stderr]).toEqual([3, expect.stringMatching(words)]);
    expect(done.stderr).not.toContain("Add that public key");
  }
  await lab.hosts.web1.listener.stop();
  lab.hosts.web1.launch({ "nkey-file": cases[0][0] });
  expect((await lab.hosts.web1.logs("connect_failed")).message).toContain("expired at 2001");
});

test.each([false, true])("TLS is verified (mutual: %p)", async (mutual) => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [tls, foreign] = [await makeCertificates(lab), await makeCertificates(lab, "foreign")];
  const refused = async (...args) => {
    const done = await lab.cli(["hosts", ...args]);
    expect([args, done.code, done.stderr]).toEqual([args, 3, expect.stringContaining("--tls-")]);
  };
  await refused("--tls-ca", tls.ca);
  await refused("--nats-url", `tls://127.0.0.1:${lab.nats.port}`);

  lab.nats.extraConfig = `tls { cert_file: "${tls.cert}", key_file: "${tls.key}", ca_file: "${tls.ca}", verify: ${mutual}, timeout: 20 }`;
  await lab.nats.restart();
  const identity = mutual ? { "tls-cert": tls.clientCert, "tls-key": tls.clientKey } : {};
  const args = Object.entries(identity).flatMap(([name, file]) => [`--${name}`, file]);
  await lab.hosts.web1.start({ "tls-ca": tls.ca, ...identity, "nats-url": `tls://localhost:${lab.nats.port}` });
  expect((await lab.deploy("web1", "--tls-ca", tls.ca, ...args)).status).toBe("completed");
  await refused(...args);
  await refused("--tls-ca", foreign.ca, ...args);
  if (!mutual) return;
  await refused("--tls-ca", tls.ca);
  await refused("--tls-ca", tls.ca, "--tls-cert", foreign.clientCert, "--tls-key", foreign.clientKey);
});

test("a certificate counts only for the name or address that was dialled", async () => {
  await using lab = await Lab.start({});
  const cases = [
    ["IP:127.0.0.1", "127.0.0.1", true],
    ["DNS:localhost", "localhost", true],
    ["DNS:localhost", "127.0.0.1", false],
    ["IP:127.0.0.1", "localhost", false],
  ];
  for (const [names, dialled, accepted] of cases) {
    const tls = await makeCertificates(lab, "tls", names);
    lab.nats.extraConfig = `tls { cert_file: "${tls.cert}", key_file: "${tls.key}", timeout: 20 }`;
    await lab.nats.restart();
    const url = ["--nats-url", `${dialled}:${lab.nats.port}`];
    // With the CA as a flag, and as one that the machine trusts.
    for (const done of [
      await lab.cli(["hosts", ...url, "--tls-ca", tls.ca]),
      await lab.cli(["hosts", ...url], { NODE_EXTRA_CA_CERTS: tls.ca }),
    ]) {
      expect([names, dialled, done.stderr]).toEqual([
        names,
        dialled,
        expect.stringContaining(accepted ? "No host answers" : "Cannot reach"),
      ]);
    }
  }
});
