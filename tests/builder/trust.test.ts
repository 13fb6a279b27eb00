import { expect, test } from "bun:test";
import { digestOf, readKey } from "@homelab-deploy/bus";
import { signAnswer } from "../../packages/bus/src/signature.ts";
import { Builder, startWithBuilder } from "../lab/builder.ts";
import { REBUILD } from "../lab/host.ts";
import { all, deployNew } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";

test("a receipt counts only from a trusted key, and for exactly what the host has asked", async () => {
  await using lab = await startWithBuilder({ web1: {}, ns1: { tier: "prod" } });
  await lab.builder.process.stop();
  await lab.repo.commit({ note: "new" });
  const cache = { url: "http://127.0.0.1:1", public_key: `lab:${Buffer.alloc(32).toString("base64")}` };
  const system = lab.hosts.ns1.running;
  const forger = await lab.peer("builder");
  const keys = Object.fromEntries(
    await Promise.all(["builder", "stranger"].map(async (name) => [name, await readKey({ file: lab.nats.key(name) })])),
  );
  let forgery = {};
  await forger.listen("deploy.build.web1", ({ action, reply_to, repository, commit, attribute }, message) => {
    if (action !== "build") return;
    const { key = "builder", answers = digestOf(message.data), signed, ...altered } = forgery;
    const receipt = { hostname: "web1", repository, commit, attribute, system, cache, ...altered };
    const body = Buffer.from(
      JSON.stringify({ hostname: "web1", status: "completed", error: null, message: "", receipt }),
    );
    forger.nats.publish(reply_to, body, { headers: key ? signAnswer(keys[key], answers, signed ?? body) : undefined });
  });
  for (const [altered, said] of [
    [{ key: "stranger" }, "which this host does not trust"],
    [{ key: null }, "is not signed for this request"],
    [{ answers: digestOf({}) }, "is not signed for this request"],
    [{ signed: Buffer.from("another answer") }, "is not signed for this request"],
    [{ hostname: "ns1" }, 'for the hostname "ns1"'],
    [{ attribute: "ns1" }, 'for the attribute "ns1"'],
    [{ commit: lab.first }, "for the commit"],
    [{ repository: "forge.invalid/other" }, "for the repository"],
  ]) {
    forgery = altered;
    expect(await lab.deploy("web1")).toMatchObject({
      error: "invalid_receipt",
      message: expect.stringContaining(said),
    });
  }
  expect([lab.hosts.web1.notes, lab.hosts.web1.switches]).toEqual([all("first"), []]);
  // The forger can make a receipt that counts, so each of the others has failed for its own flaw.
  forgery = {};
  expect((await lab.deploy("web1")).system).toBe(system);
});

test("a builder that a host does not trust builds nothing for it, and counts as none beside another or a fallback", async () => {
  await using lab = await startWithBuilder();
  const host = lab.hosts.web1;
  const stranger = await new Builder(lab, "stranger", { "nkey-file": lab.nats.key("stranger") }).start();
  // NATS picks one of the two at random.
  for (let n = 0; n < 30 && stranger.events("rejected").length < 2; n++)
    expect((await deployNew(lab, `beside ${n}`)).status).toBe("completed");
  expect(stranger.events("rejected").length).toBeGreaterThan(1);

  // A deploy that changes the host's keys checks the builders as doctor does.
  const { findings } = (await lab.cli(["doctor", "--json"])).json;
  expect(findings.filter(({ topic, level }) => topic === "builder" && level !== "ok")).toMatchObject([
    { level: "warning", message: expect.stringContaining(lab.nats.publicKeys.get("stranger")) },
  ]);

  await lab.builder.process.stop();
  expect(await deployNew(lab, "alone")).toMatchObject({ error: "invalid_receipt", changed: false });
  await host.restart({ "build-fallback": true, "rebuild-command": REBUILD });
  expect((await lab.deploy("web1")).warnings).toEqual([expect.stringContaining("which this host does not trust")]);
  expect([host.notes, stranger.events("building")]).toEqual([all("alone"), []]);
});

test("a host gets only its own system, of a commit and a repository that both sides allow", async () => {
  await using lab = await startWithBuilder({ web1: {}, ns1: { tier: "prod" } });
  const { builder, hosts, repo } = lab;
  const build = `touch ${lab.path("built")}`;
  const named = { theirs: { build, hostName: "ns1" }, ours: { hostName: "web1" } };
  const master = await repo.commit({ note: "new", hosts: { ns1: { build }, ...named } });
  const tried = await repo.commit({ note: "built before the rule", branch: "tried" });
  await repo.commit({ note: "unmerged", branch: "feature" });
  await hosts.ns1.listener.stop();
  const refused = async (flags, error, said, ...args) => {
    await hosts.web1.restart(flags);
    const done = await lab.cli(["deploy.test.all", "--json", ...args], {
      XDG_STATE_HOME: lab.path(crypto.randomUUID()),
    });
    expect(done.json.hosts).toMatchObject([{ error, message: expect.stringContaining(said) }]);
  };
  // The second time, the builder knows the configuration already.
  for (const _ of [1, 2]) await refused({ "flake-attribute": "ns1" }, "unauthorized", "ns1 is another host's");
  await refused({ hostname: "ns1" }, "builder_unreachable", "publish to deploy.build.ns1");
  await refused({ "flake-url": `git+file://${repo.bare}` }, "invalid_receipt", "Give both the same --flake-url");
  await refused({ "allow-ref": "master" }, "ref_not_allowed", "This host runs only", "--branch", "feature");
  expect([builder.events("building").length, await Bun.file(lab.path("built")).exists()]).toEqual([1, false]);

  const [peer, { repository }] = [await lab.peer("anything"), await builder.logs("starting")];
  const ask = (commit, attribute) =>
    peer.ask("deploy.build.web1", { action: "build", id: crypto.randomUUID(), repository, commit, attribute });
  expect((await ask(master, "theirs")).error).toBe("unauthorized");
  expect([(await ask(master, "ours")).status, (await ask(tried, "web1")).status]).toEqual(["completed", "completed"]);
  await builder.restart({ "allow-ref": "master" });
  await refused({}, "ref_not_allowed", "On the builder: It builds only", "--branch", "feature");
  expect((await ask(tried, "web1")).error).toBe("ref_not_allowed");
  expect([hosts.web1.notes, hosts.web1.switches]).toEqual([all("first"), []]);
});

test("a test host that floods it with builds that never end does not starve prod", async () => {
  await using lab = await startWithBuilder({ web1: {}, ns1: { tier: "prod" } });
  const commits = [];
  for (const note of ["A", "B", "C"])
    commits.push(await lab.repo.commit({ note, hosts: { web1: { build: "sleep 600" } } }));
  const [flooder, { repository }] = [await lab.peer("web1"), await lab.builder.logs("starting")];
  const ask = (n) => {
    const request = { action: "build", id: `j${n}`, repository, commit: commits[n % 3], attribute: "web1" };
    flooder.publish("deploy.build.web1", { ...request, reply_to: `deploy.responses.${n}` });
  };
  for (const n of [0, 1, 2]) {
    ask(n);
    await lab.builder.logs("building", n + 1);
  }
  for (let n = 3; n < 5000; n++) ask(n);
  await until(() => lab.builder.events("rejected").length > 0);
  expect([(await lab.deploy("ns1")).status, lab.hosts.ns1.notes]).toEqual(["completed", all("C")]);
});
