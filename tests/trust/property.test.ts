// Each seed is one fleet and one command, run twice on a real server: with a lying test host, and without it.
import { expect, test } from "bun:test";
import { deployTo, Fleet, NO_SELECTION, readStatus, reportOf, Sightings } from "@homelab-deploy/fleet";
import { subjectsOf, templatesUnder } from "@homelab-deploy/protocol";
import { NatsServer } from "../lab/nats.ts";
import { Peer } from "../lab/peer.ts";
import { freePort } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { randomFrom } from "../soak/random.ts";
import { drawHosts, LIAR_KEY, lie, PROD, serve } from "./world.ts";

const WORLDS = Number(process.env.WORLDS ?? 150);
const AT_ONCE = 50;
const BROADCAST = { staged: false, canary: 0, onePerRole: false, maxFailures: 0, leaseMs: 600_000 };

function drawCase(random) {
  const { pick } = random;
  const staged = { staged: true, canary: pick([0, 1]), batch: pick([undefined, { percent: 50 }]) };
  return {
    hosts: drawHosts(random),
    inventory: pick(["none", "none", "names", "keys", "keys"]),
    liarIsListed: pick([true, false]),
    seenBefore: pick([true, false]),
    requireProof: pick([false, false, false, false, false, true]),
    command: pick(["deploy", "deploy", "deploy", "deploy", "status"]),
    selection: pick([
      { subjects: ["prod.all"] },
      { subjects: ["test.all", "prod.all"] },
      { subjects: ["test.all", "prod.all"] },
      { tier: "prod", all: true },
      { tier: "prod", role: "dns" },
      { tier: "prod", labels: { site: "home" } },
      { tier: "prod", patterns: ["p*"] },
      { tier: "prod", patterns: ["p1"] },
      { patterns: ["p1", "p2"] },
    ]),
    rollout: {
      ...BROADCAST,
      ...pick([{}, staged, { ...staged, onePerRole: true, maxFailures: 1 }]),
      skipOffline: pick([true, false]),
    },
    buildTimeoutMs: pick([undefined, undefined, 60_000]),
  };
}

async function play(lab, seed: string, withLiar: boolean) {
  const drawn = drawCase(randomFrom(seed));
  const { hosts, rollout } = drawn;
  const root = `${seed.replaceAll(" ", "-")}-${withLiar}.deploy`;
  const online = hosts.filter((host) => host.online);
  const jobs = await Promise.all(online.map((host) => serve(lab.honest, root, host)));
  const lies = withLiar ? await lie(lab.liar, root, randomFrom(`${seed} lies`)) : [];

  const liar =
    drawn.liarIsListed && drawn.selection.subjects?.length !== 2
      ? [{ hostname: "evil", tier: "test", role: null, key: LIAR_KEY }]
      : [];
  const listed = drawn.inventory === "none" ? [] : [...hosts, ...liar];
  const settings = {
    bus: { servers: [lab.nats.url], key: { file: lab.nats.key("admin") }, tls: {}, connectTimeoutMs: 60_000 },
    discoverSubject: `${root}.discover`,
    responsePrefix: `${root}.responses`,
    templates: templatesUnder(root),
    inventory: Object.fromEntries(
      listed.map(({ hostname, tier, role, labels, key }) => [
        hostname,
        { tier, role, labels, key: drawn.inventory === "keys" ? key : undefined },
      ]),
    ),
    requireProof: drawn.requireProof,
    stateDir: lab.sandbox.path(root),
    remembers: true,
    discoverTimeoutMs: 10_000,
    silenceMs: 10_000,
  };
  const [sightings, scope] = [new Sightings(settings.stateDir), { fleet: `${root}.discover`, servers: [lab.nats.url] }];
  const truths = hosts.map((host) => ({ ...host, deploy_subjects: subjectsOf(settings.templates, host) }));
  if (drawn.seenBefore) sightings.record(scope, truths);

  const subjects = (drawn.selection.subjects ?? []).map((subject) => `${root}.${subject}`);
  const reading = drawn.command === "status";
  const selection = { ...NO_SELECTION, ...drawn.selection, subjects, reading, thorough: true };
  const deploy = { id: "job", action: "switch", revision: "master", buildTimeoutMs: drawn.buildTimeoutMs };
  const work = (target) => (reading ? readStatus(target) : deployTo(target, { ...deploy, rolloutFor: () => rollout }));
  const report = await Fleet.use(
    settings,
    () => {},
    undefined,
    (fleet) => fleet.select(selection, work),
  ).catch((problem) => reportOf([], { problem }));

  // Nothing tells the name of a prod host that nobody has seen, and that is away, from any other.
  const real = PROD.filter(
    (name) => listed.length > 0 || drawn.seenBefore || online.some((host) => host.hostname === name),
  );
  const told = [
    ...report.hosts.map(({ hostname, status, commit, behind }) => [hostname, status, commit, behind]),
    ...report.missing.map(({ hostname }) => [hostname, "missing"]),
    ...report.skipped.map((hostname) => [hostname, "skipped"]),
  ];
  const isTrue = (seen) =>
    truths.some(({ hostname, role, labels, deploy_subjects }) =>
      Bun.deepEquals([hostname, role, labels, deploy_subjects], [seen.hostname, seen.role, seen.labels, seen.subjects]),
    );
  return {
    drawn,
    lies,
    ok: report.ok,
    problem: report.problem,
    asked: online.flatMap(({ hostname, tier }, at) =>
      tier === "prod" ? jobs[at].map((job) => ({ to: hostname, ...job })) : [],
    ),
    told: told.filter(([hostname]) => real.includes(hostname)).sort(),
    misremembered: sightings.list(scope).filter((seen) => seen.tier === "prod" && !isTrue(seen)),
  };
}

/** Returns how the lie came out. */
function judge(honest, lied) {
  expect(lied.problem instanceof TypeError).toBe(false);
  expect(lied.misremembered).toEqual([]);
  const succeeded = lied.told.filter(([, status]) => status === "completed");
  const { selection, rollout } = lied.drawn;
  const isMixed = selection.subjects?.length === 2;
  if (lied.asked.length + succeeded.length === 0 && !lied.ok && honest.asked.length + honest.told.length > 0)
    return "nothing started";
  if (isMixed && rollout.staged && lied.drawn.command === "deploy") {
    // A test host that the admin has put in a rollout takes a place in its waves, and can stop it by failing.
    const jobs = lied.asked.filter(({ action }) => action !== "health");
    for (const { to, action, commit } of jobs) expect([to, action, commit]).toEqual([to, action, "a".repeat(40)]);
    for (const [hostname] of succeeded)
      expect(lied.asked).toContainEqual(expect.objectContaining({ to: hostname, action: "activate" }));
    return lied.asked.length > 0 ? "rolled out beside it" : "nothing started";
  }
  expect({ asked: lied.asked, told: lied.told }).toEqual({ asked: honest.asked, told: honest.told });
  if (!isMixed && lied.ok) expect(honest.ok).toBe(true);
  return lied.told.length > 0 ? "the same" : "nothing started";
}

test("whatever a test key says, prod is asked and reported as without it, or nothing starts", async () => {
  await using sandbox = new Sandbox();
  const nats = new NatsServer(sandbox.path("nats"), await freePort(), sandbox.env, "*.deploy");
  nats.addUser("liar", { publish: ["*.deploy.responses.>"], subscribe: ["*.deploy.test.>", "*.deploy.discover"] });
  await nats.start();
  const [honest, liar] = await Promise.all(["listener", "liar"].map((user) => Peer.connect(nats.url, nats.key(user))));
  await using _ = { [Symbol.asyncDispose]: () => Promise.all([honest.nats.close(), liar.nats.close()]) };

  const seeds = Array.from({ length: WORLDS }, (_, n) => `${process.env.SEED ?? 1} ${n}`);
  const outcomes = [];
  const worker = async () => {
    for (let seed = seeds.shift(); seed; seed = seeds.shift()) {
      const runs = await Promise.all(
        [false, true].map((withLiar) => play({ sandbox, nats, honest, liar }, seed, withLiar)),
      );
      try {
        outcomes.push(judge(runs[0], runs[1]));
      } catch (cause) {
        seeds.length = 0;
        const story = JSON.stringify(
          [runs[1].drawn, runs[1].lies, runs.map(({ problem }) => problem?.message)],
          (name, value) => (name === "features" ? value?.length : value),
        );
        throw new Error(`Seed ${seed}: ${cause.message}\n${story}`);
      }
    }
  };
  const ended = await Promise.allSettled(Array.from({ length: AT_ONCE }, worker));
  expect(ended.flatMap(({ reason }) => reason?.message ?? [])).toEqual([]);
  // A client that refused everything would pass too.
  const count = (outcome) => outcomes.filter((each) => each === outcome).length;
  expect([count("the same") > WORLDS / 4, count("rolled out beside it") > 0]).toEqual([true, true]);
});
