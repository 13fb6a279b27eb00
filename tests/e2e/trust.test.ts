import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { run } from "../lab/processes.ts";
import { signRequest } from "../lab/signing.ts";
import { until } from "../lab/wait.ts";

const SUBJECT = "deploy.test.web1";
const SWITCH = { action: "switch", revision: "master" };

async function startTrusting() {
  const lab = await Lab.start({ web1: { stopped: true } });
  lab.hosts.web1.options.flags = { "trusted-key": `${lab.nats.publicKeys.get("admin")}=admin` };
  await lab.hosts.web1.start();
  const peer = await lab.peer("anything");
  const send = async (body, headers, subject = SUBJECT) => {
    const replies = await peer.listen(JSON.parse(body).reply_to);
    peer.nats.publish(subject, body, { headers });
    return until(() => replies.find((reply) => !["accepted", "started", "progress"].includes(reply.status)));
  };
  return Object.assign(lab, { wire: peer, send });
}
const newBody = (fields = {}) =>
  JSON.stringify({ ...SWITCH, reply_to: `deploy.responses.${crypto.randomUUID()}`, ...fields });

test("a host records who asked, and that nobody signed", async () => {
  await using lab = await Lab.start();
  const key = lab.nats.publicKeys.get("admin");
  expect((await lab.deploy("web1")).requester).toEqual({ signature: "valid", key, name: null });
  expect((await (await lab.peer()).ask(SUBJECT, SWITCH)).requester).toEqual({
    signature: "none",
    key: null,
    name: null,
  });
  expect(lab.hosts.web1.log.filter((line) => line.event === "accepted").map((line) => line.by)).toEqual([
    key,
    "unsigned",
  ]);
});

test("with trusted keys, it refuses unsigned, foreign, altered, redirected and stale requests", async () => {
  await using lab = await startTrusting();
  const [admin, body] = [lab.nats.key("admin"), newBody()];
  const borrowed = signRequest(lab.nats.key("mcp"), SUBJECT, body);
  borrowed.set("Homelab-Deploy-Key", lab.nats.publicKeys.get("admin"));
  const retimed = signRequest(admin, SUBJECT, body, Date.now() - 600_000);
  retimed.set("Homelab-Deploy-Time", `${Date.now()}`);
  const cases = [
    [undefined, "only signed requests"],
    [signRequest(lab.nats.key("mcp"), SUBJECT, body), "does not trust the key"],
    [borrowed, "does not fit"],
    [retimed, "does not fit"],
    [signRequest(admin, SUBJECT, body.replace("switch", "test")), "does not fit"],
    [signRequest(admin, "deploy.test.web2", body), "does not fit"],
    [signRequest(admin, SUBJECT, body, Date.now() - 600_000), "clock is 10m"],
    [signRequest(admin, SUBJECT, body, Date.now() + 630_000), "behind the request's time"],
  ];
  for (const [headers, words] of cases) {
    expect(await lab.send(body, headers)).toMatchObject({
      status: "rejected",
      error: "unauthorized",
      message: expect.stringContaining(words),
    });
  }
  expect(lab.hosts.web1.jobDirs).toEqual([]);
  expect(await lab.send(body, signRequest(admin, SUBJECT, body))).toMatchObject({
    status: "completed",
    requester: { name: "admin" },
  });
  expect((await lab.deploy("web1")).status).toBe("completed");
});

test("a replay is refused, across a restart, in another spelling, and also if the original was refused", async () => {
  await using lab = await startTrusting();
  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  const recorded = [];
  await lab.wire.listen(
    SUBJECT,
    ({ action }, raw) => action === "switch" && recorded.push([raw.string(), raw.headers]),
  );
  const first = lab.deploy("web1");
  await gate.reached();
  expect((await lab.deploy("web1")).error).toBe("already_running");
  lab.wire.nats.publish(SUBJECT, recorded[0][0], { headers: recorded[0][1] });
  gate.open();
  expect((await first).status).toBe("completed");

  await lab.hosts.web1.listener.stop("SIGKILL");
  await lab.hosts.web1.start();
  for (const [body, headers] of recorded.slice(0, 2)) {
    expect((await lab.send(body, headers)).message).toContain("received before");
    headers.set("Homelab-Deploy-Signature", `.${headers.get("Homelab-Deploy-Signature")}`);
    expect((await lab.send(body, headers)).error).toBe("unauthorized");
  }
  expect(lab.hosts.web1.jobDirs).toHaveLength(1);
});

test("--allow-ref admits the commits that its refs reach, and no others", async () => {
  await using lab = await Lab.start({ web1: { flags: { "allow-ref": ["master", "v*"] } } });
  const [release, side] = [await lab.repo.commit({ branch: "release" }), await lab.repo.commit({ branch: "side" })];
  await lab.repo.commit();
  await lab.repo.tag("v1", release);
  await lab.repo.git("push", "origin", `${side}:refs/tags/master`);
  const errors = [];
  for (const revision of ["refs/heads/master", lab.first, "release", "side", side, "refs/tags/master"]) {
    errors.push((await lab.deploy("web1", "--branch", revision)).error);
  }
  expect(errors).toEqual([null, null, null, "ref_not_allowed", "ref_not_allowed", "ref_not_allowed"]);
});

test("--allowed-signers admits only commits that a listed SSH key has signed, and says what is wrong with others", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  for (const name of ["good", "other", "retired"])
    await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", lab.path(name)]);
  const signers = lab.write(
    "signers",
    `\uFEFFlab@example.invalid ${readFileSync(lab.path("good.pub"), "utf8").trim()}\r\nold@example.invalid valid-before="20010101" ${readFileSync(lab.path("retired.pub"), "utf8")}`,
  );
  await lab.hosts.web1.start({ "allowed-signers": signers });
  const signedBy = (name) =>
    ["gpg.format=ssh", `user.signingKey=${lab.path(name)}`, "commit.gpgSign=true"].flatMap((setting) => [
      "-c",
      setting,
    ]);
  const good = await lab.repo.commit({ note: "good", gitArgs: signedBy("good") });
  expect((await lab.deploy("web1")).error).toBeNull();

  const expectRefusal = async (words) => {
    const { error, message } = await lab.deploy("web1");
    expect([error, message]).toEqual(["unsigned_commit", expect.stringMatching(words)]);
  };
  await lab.repo.commit({ note: "quotes\n\ngpgsig -----BEGIN PGP SIGNATURE-----" });
  await expectRefusal(/is not signed/);
  await lab.repo.commit({ gitArgs: signedBy("other") });
  await expectRefusal(/signed by the ED25519 key SHA256:\S+, which .* does not list/);
  await lab.repo.commit({ gitArgs: signedBy("retired") });
  await expectRefusal(/does not allow at the commit's date/);

  const signed = `${await lab.repo.git("cat-file", "commit", good)}\n`;
  const push = async (text) => {
    const commit = await lab.repo.git("hash-object", "-t", "commit", "-w", lab.write("commit", text));
    await lab.repo.git("push", "-q", "--force", "origin", `${commit}:refs/heads/master`);
  };
  await push(`${signed}altered\n`);
  await expectRefusal(/has an invalid signature/);
  await push(signed.replace(/^ U1NI.*\n/m, ""));
  await expectRefusal(/has an invalid signature/);
  // A host never runs GnuPG, so the armour is all that it reads of such a signature.
  await push(signed.replaceAll("SSH SIGNATURE", "PGP SIGNATURE"));
  await expectRefusal(/is signed with GPG.*\nSet git's gpg.format to ssh/);
  expect(lab.hosts.web1.notes.running).toBe("good");
});

test("too many job starts are answered with the time to wait", async () => {
  await using lab = await Lab.start({ web1: { flags: { "rate-limit": "2" } } });
  const peer = await lab.peer();
  const ask = () => peer.ask(SUBJECT, { ...SWITCH, revision: "nowhere" });
  expect([(await ask()).error, (await ask()).error]).toEqual(["invalid_revision", "invalid_revision"]);
  const { status, error, message, retry_after_ms } = await ask();
  expect([status, error]).toEqual(["rejected", "rate_limited"]);
  expect(message).toEndWith(`Try again in ${Math.ceil(retry_after_ms / 1000)}s.`);
  expect(retry_after_ms).toBeWithin(1, 60_001);
});

test("a flood starts one job, leaves a short log, and does not starve status or cancel", async () => {
  await using lab = await Lab.start();
  const [peer, gate, host] = [await lab.peer(), lab.gate(), lab.hosts.web1];
  await lab.repo.commit({ build: gate.script });
  const flood = (count, fields) => {
    for (let n = 0; n < count; n++) peer.publish(SUBJECT, { ...fields, reply_to: `deploy.responses.${n}` });
  };
  flood(10_000, SWITCH);
  flood(2000, { action: "check" });
  expect((await peer.ask(SUBJECT, { action: "status" })).state.job.status).toBe("running");
  expect((await peer.ask(SUBJECT, { action: "cancel" })).message).toStartWith("Cancelled job");
  expect(host.jobDirs).toHaveLength(1);
  expect(await host.logs("flood")).toMatchObject({ level: "warn" });
  expect(host.log.length).toBeLessThan(10_000);
  expect(lab.repo.daemon.stderr.match(/Request upload-pack/g).length).toBeLessThan(200);
});
