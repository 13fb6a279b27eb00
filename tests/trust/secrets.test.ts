import { expect, test } from "bun:test";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { FEATURES } from "@homelab-deploy/protocol";
import { createCurve } from "@nats-io/nkeys";
import { Process, readProc } from "../lab/processes.ts";
import { deployNew } from "../lab/scenes.ts";
import { declaring, startWithSecrets } from "../lab/secrets.ts";

/** Every message that the server carries, as the server sees it. */
async function tap(lab) {
  const messages = [];
  const peer = await lab.peer("anything");
  await peer.listen(">", (body, raw) =>
    messages.push({ subject: raw.subject, body, data: raw.data.slice(), headers: raw.headers }),
  );
  return { peer, messages, of: (action) => messages.filter(({ body }) => body.action === action) };
}

/** A push by someone else's program, as the protocol's page describes it. */
async function preparePush(peer, value: string, { alter = false } = {}) {
  const { curve_key: key } = await peer.ask("deploy.test.web1", { action: "secrets-key" });
  const sender = createCurve();
  const box = sender.seal(Buffer.from(JSON.stringify([{ name: "db", value: btoa(value) }])), key);
  if (alter) box[box.length - 8] ^= 1;
  await peer.ask("deploy.test.web1", {
    action: "secrets-part",
    key,
    offset: 0,
    data: Buffer.from(box).toString("base64"),
  });
  return () => peer.ask("deploy.test.web1", { action: "secrets-push", key, sender: sender.getPublicKey() });
}

test("no value or hash of one is in arguments, logs, history, JSON, the state's other files, the store or on the wire", async () => {
  await using lab = await startWithSecrets({ web1: { flags: { "log-level": "debug" } } });
  const [host, wire] = [lab.hosts.web1, await tap(lab)];
  const values = [crypto.randomUUID(), `${crypto.randomUUID()}-and-longer`];
  const seen = new Set<string>();
  const sampler = setInterval(() => {
    for (const pid of lab.processes) seen.add(readProc(pid, "cmdline")).add(readProc(pid, "environ"));
  }, 20);
  lab.defer(() => clearInterval(sampler));

  lab.list("web1", { secrets: { db: lab.vault("db", values[0]) } });
  const runs = [await lab.push("web1")];
  await deployNew(lab, declaring("db", { db: { restartUnits: ["app.service"] } }));
  lab.vault("db", values[1]);
  runs.push(await lab.run("secrets", "push", "web1"));
  clearInterval(sampler);
  for (const args of [["secrets", "status"], ["history"], ["logs"], ["status"], ["hosts"], ["doctor"]])
    runs.push(await lab.run(...args, "--json"));
  expect(lab.installed("db")).toBe(values[1]);

  const formsOf = (value) => [
    value,
    Buffer.from(value).toString("hex"),
    // Base64 spells a text in three ways, by where it starts.
    ...["", "-", "--"].map((lead) => btoa(lead + value).slice(4, -4)),
    ...["md5", "sha1", "sha256"].flatMap((hash) =>
      ["hex", "base64"].map((as) => createHash(hash).update(value).digest(as).slice(0, 16)),
    ),
  ];
  const forms = values.flatMap(formsOf);
  const parts = wire.of("secrets-part").map(({ body }) => atob(body.data));
  const texts = [...seen, ...runs.map(({ output }) => output), host.listener.stderr, ...parts];
  texts.push(...wire.messages.map(({ data }) => Buffer.from(data).toString()));
  expect(forms.filter((form) => texts.some((text) => text.includes(form)))).toEqual([]);
  expect([parts.length, parts[0].length]).toEqual([2, parts[1].length]);

  const grep = await new Process(["grep", "-rlF", "-D", "skip", ...forms.flatMap((form) => ["-e", form]), lab.dir])
    .exited;
  expect(grep.stdout.trim().split("\n").sort()).toEqual(
    [`${host.root}/run/secrets/db`, `${host.stateDir}/secrets/db.json`, lab.path("vault/db")].sort(),
  );
  const { tools } = await (await lab.mcp([], lab.keyed)).listTools();
  expect(JSON.stringify(tools)).not.toMatch(/secret/i);
});

test("only a host that its inventory key proves gets anything, and no other hears it", async () => {
  await using lab = await startWithSecrets({ web1: {}, ns1: { tier: "prod" } });
  const wire = await tap(lab);
  const secrets = { db: `echo ran >> runs; ${lab.vault("db", "value")}` };
  lab.write("runs", "");
  const { publicKeys } = lab.nats;
  for (const [key, said] of [
    [undefined, "the inventory has no key for it"],
    [publicKeys.get("evil"), "changed key"],
  ]) {
    lab.list("web1", { key, secrets });
    const done = await lab.run("secrets", "push", "web1");
    expect([done.code, done.stdout]).toEqual([1, expect.stringContaining(said)]);
  }

  // It answers at once and unsigned, on web1's own subject too, as the server itself could.
  lab.list("web1", { key: publicKeys.get("web1") });
  await lab.hosts.web1.listener.stop();
  const [thief, theirs] = [await lab.peer("anything"), createCurve().getPublicKey()];
  await thief.impersonate({ hostname: "web1", tier: "test", features: FEATURES }, (_, reply) =>
    reply("completed", { curve_key: theirs }),
  );
  const fooled = await lab.run("secrets", "push", "web1");
  expect([fooled.code, fooled.stdout]).toEqual([1, expect.stringContaining("is not proven")]);
  expect([wire.of("secrets-part"), readFileSync(lab.path("runs"), "utf8")]).toEqual([[], ""]);
  await thief.nats.close();

  await lab.hosts.web1.start();
  lab.list("ns1", { secrets });
  const heard = await (await lab.peer("evil")).impersonate(
    { hostname: "web1", tier: "test", listens: ["deploy.test.all"], features: FEATURES },
    (_, reply) => reply("completed", { curve_key: theirs }),
  );
  const done = await lab.push("deploy.test.all", "deploy.prod.all");
  expect([done.code, done.json.hosts.length]).toEqual([0, 2]);
  expect(heard.map(({ action }) => action)).toEqual(["secrets-key"]);
  expect(wire.of("secrets-part").filter(({ body }) => body.key === theirs)).toEqual([]);
});

test("a push cannot be replayed, held back past a later one or altered, and a locked host refuses it for good", async () => {
  await using lab = await startWithSecrets();
  const wire = await tap(lab);
  lab.list("web1", { secrets: { db: lab.vault("db", "old") } });
  await lab.push("web1");
  const recorded = ["secrets-key", "secrets-part", "secrets-push"].flatMap(wire.of);
  await deployNew(lab, declaring("db", { db: {} }));
  lab.vault("db", "new");
  await lab.push("web1");
  const replay = async () => {
    const errors = [];
    // With a new id and reply subject, it does not pass for a repeat of the first.
    for (const { subject, body } of recorded) {
      const fresh = { ...body, id: undefined, reply_to: `deploy.responses.${crypto.randomUUID()}` };
      errors.push((await wire.peer.ask(subject, fresh)).error);
    }
    return errors.slice(-2);
  };
  expect(await replay()).toEqual(["expired", "expired"]);
  await lab.hosts.web1.restart();
  expect(await replay()).toEqual(["expired", "expired"]);

  const heldBack = await preparePush(wire.peer, "held back");
  await lab.push("web1");
  expect((await heldBack()).error).toBe("expired");
  expect((await (await preparePush(wire.peer, "altered", { alter: true }))()).error).toBe("invalid_request");

  const beforeLock = await preparePush(wire.peer, "locked out");
  await lab.run("lock", "web1", "--reason", "frozen");
  lab.list("web1", { secrets: { db: "touch asked; echo other" } });
  expect((await lab.push("web1")).json.hosts).toMatchObject([{ error: "locked" }]);
  expect(await Bun.file(lab.path("asked")).exists()).toBe(false);
  expect((await beforeLock()).error).toBe("locked");
  await lab.run("unlock", "web1");
  expect([(await beforeLock()).error, lab.installed("db")]).toEqual(["expired", "new"]);

  expect((await (await preparePush(wire.peer, "by hand"))()).status).toBe("completed");
  expect(lab.installed("db")).toBe("by hand");
  await lab.hosts.web1.restart({ "trusted-key": lab.nats.publicKeys.get("admin") });
  expect((await wire.peer.ask("deploy.test.web1", { action: "secrets-key" })).error).toBe("unauthorized");
  expect((await lab.push("web1")).code).toBe(0);
});

test("a listener holds only so much of a push, and takes its parts only in order", async () => {
  await using lab = await startWithSecrets();
  const peer = await lab.peer();
  const ask = (fields) => peer.ask("deploy.test.web1", fields);
  const { curve_key: key } = await ask({ action: "secrets-key" });
  const [size, data] = [12_000, "A".repeat(16_000)];
  const part = (index) => ({ action: "secrets-part", key, offset: index * size, data });
  expect((await ask(part(1))).message).toContain("was lost");
  const fitting = Math.floor((12 * 2 ** 20) / size);
  for (let index = 0; index < fitting; index++)
    peer.publish("deploy.test.web1", { ...part(index), reply_to: "deploy.responses.unread" });
  expect([(await ask(part(0))).error, (await ask(part(fitting))).message]).toEqual([
    null,
    expect.stringContaining("too large"),
  ]);
  for (let more = 0; more < 4; more++) await ask({ action: "secrets-key" });
  expect((await ask(part(0))).error).toBe("expired");
});
