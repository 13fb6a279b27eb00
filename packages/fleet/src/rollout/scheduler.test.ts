import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { holds } from "../../../../tests/lab/properties.ts";
import { inStage, STEPS, schedule, stateAfter } from "./scheduler.ts";
import { batchSize, planWaves, roleOf, unhealthyFirst } from "./waves.ts";

const verdict = fc.oneof(
  { weight: 14, arbitrary: fc.constant("changed") },
  fc.constantFrom("unchanged", "failed", "broken", "unknown"),
);
const rarelyBad = fc.oneof(
  { weight: 60, arbitrary: fc.constant("unchanged") },
  fc.constantFrom("failed", "unknown", "away"),
);
const scenario = fc.record({
  hosts: fc.array(
    fc.record({
      tier: fc.constantFrom("test", "prod"),
      role: fc.constantFrom(null, "dns", "web"),
      unhealthy: fc.oneof({ weight: 12, arbitrary: fc.constant(undefined) }, fc.constantFrom("heals", "stays")),
      verdicts: fc.record({ build: rarelyBad, activate: verdict, check: verdict, undo: verdict }),
    }),
    { minLength: 1, maxLength: 25, size: "max" },
  ),
  canary: fc.nat(3),
  batch: fc.option(
    fc.oneof(
      fc.record({ hosts: fc.integer({ min: 1, max: 6 }) }),
      fc.record({ percent: fc.integer({ min: 1, max: 100 }) }),
    ),
    { nil: undefined },
  ),
  onePerRole: fc.boolean(),
  maxBuilds: fc.constantFrom(1, 3, Infinity),
  maxFailures: fc.nat(3),
  soaks: fc.boolean(),
  undoesCanaries: fc.boolean(),
  undoesAll: fc.boolean(),
  interruptAt: fc.option(fc.nat(60), { freq: 2 }),
  restartEvery: fc.option(fc.integer({ min: 1, max: 8 }), { freq: 2 }),
  order: fc.array(fc.nat(), { minLength: 37, maxLength: 37 }),
});

/**
 * Plays a rollout with results in any order, with late echoes of old ones, and with restarts of its client.
 * It checks each command as it is given.
 */
function simulate({ hosts, order, interruptAt, restartEvery, ...options }) {
  const members = hosts.map((host, index) => ({ ...host, hostname: `h${index}`, labels: {} }));
  const byName = Object.fromEntries(members.map((member) => [member.hostname, member]));
  const unhealthy = members.filter((member) => member.unhealthy && member.role && options.onePerRole);
  const illOf = (member) =>
    unhealthy.filter((other) => roleOf(other) === roleOf(member) && !unhealthy.includes(member));
  const waves = unhealthyFirst(
    planWaves(members, options),
    members,
    unhealthy.map(({ hostname }) => hostname),
    [],
  );
  const canaries = waves.filter((wave) => wave.canary).flatMap((wave) => wave.hostnames);
  const rules = {
    ...options,
    waves,
    heldBy: new Map(members.map((member) => [member.hostname, illOf(member).map(({ hostname }) => hostname)])),
    exclusiveRoles: new Map(members.filter(({ role }) => role && options.onePerRole).map((m) => [m.hostname, m.role])),
  };
  const [open, heard, given] = [[], [], new Set()];
  const failedIn = (step) =>
    heard
      .filter((event) => event.step === step && ["failed", "broken", "unknown"].includes(event.verdict))
      .map((event) => event.hostname);
  const healedBy = (results) =>
    results
      .filter(
        ({ step, verdict, hostname }) =>
          step === "activate" && /changed$/.test(verdict) && byName[hostname].unhealthy === "heals",
      )
      .map(({ hostname }) => ({ type: "recovered", hostname }));
  let restarts = 0;
  let [state, events, interrupted] = [stateAfter(rules, []), [{ type: "start" }], false];

  for (let turn = 0; ; turn++) {
    expect(turn).toBeLessThan(members.length * 40 + 100);
    const stopped =
      interrupted ||
      failedIn("build").length + failedIn("check").length > 0 ||
      failedIn("activate").length > options.maxFailures ||
      failedIn("activate").some((name) => canaries.includes(name)) ||
      heard.some(({ verdict, hostname }) => verdict === "away" && canaries.includes(hostname));
    const frozen = JSON.stringify([...state.stages]);
    const [next, commands] = schedule(rules, state, events);
    expect(JSON.stringify([...state.stages])).toBe(frozen);
    state = next;

    for (const command of commands) {
      expect(command.type === "undo" ? (stopped || state.stop === "role") && !interrupted : !stopped).toBe(true);
      if (command.type === "soak") open.push({ type: "soaked" });
      for (const hostname of command.hostnames ?? []) {
        expect(given.has(`${command.type} ${hostname}`)).toBe(false);
        given.add(`${command.type} ${hostname}`);
        open.push({ type: "result", step: command.type, hostname, verdict: byName[hostname].verdicts[command.type] });
        if (command.type === "undo") expect(byName[hostname].verdicts.activate).toMatch(/^(changed|broken)$/);
        if (command.type !== "activate") continue;
        const recovered = healedBy(heard).map((event) => event.hostname);
        expect(illOf(byName[hostname]).filter((other) => !recovered.includes(other.hostname))).toEqual([]);
        expect(heard.filter(({ step }) => step === "build")).toHaveLength(members.length);
        const awaited = canaries.includes(hostname) ? [] : canaries;
        expect(
          awaited.filter(
            (name) =>
              !heard.some((event) => event.hostname === name && event.step === (options.soaks ? "check" : "activate")),
          ),
        ).toEqual([]);
      }
    }
    const down = open.filter(({ step }) => step === "activate" || step === "undo").map(({ hostname }) => hostname);
    expect(down.length).toBeLessThanOrEqual(batchSize(options.batch, members.length));
    expect(open.filter(({ step }) => step === "build").length).toBeLessThanOrEqual(options.maxBuilds);
    const silent = heard
      .filter((event) => event.step === "activate" && ["broken", "unknown"].includes(event.verdict))
      .map(({ hostname }) => hostname);
    const roles = [...down, ...(open.some(({ step }) => step === "undo") ? [] : silent)].flatMap(
      (name) => rules.exclusiveRoles.get(name) ?? [],
    );
    expect(new Set(roles).size).toBe(roles.length);

    if (state.ended) break;
    expect(open).not.toEqual([]);
    const pick = order[turn % order.length];
    if (turn === interruptAt) [events, interrupted] = [[{ type: "interrupted" }], true];
    else if (restartEvery && turn % restartEvery === 0 && !interrupted && restarts++ < members.length * 4) {
      // Each open step has either ended meanwhile, or never arrived. Checks are recorded together, or not at all.
      for (const [index, event] of open.splice(0).entries()) {
        if (event.step && event.step !== "check" && order[(turn + index) % order.length] % 3 > 0) heard.push(event);
        else given.delete(`${event.step} ${event.hostname}`);
      }
      const checks = heard.filter(({ step }) => step === "check");
      for (const event of checks.length < canaries.length ? checks : []) {
        given.delete(`check ${event.hostname}`);
        heard.splice(heard.indexOf(event), 1);
      }
      const results = STEPS.flatMap((step) => heard.filter((event) => event.step === step));
      [state, events] = [stateAfter(rules, results), [...healedBy(heard), { type: "start" }]];
    } else if (pick % 5 === 0 && heard.length > 0 && turn < members.length * 10)
      events = [{ ...heard[pick % heard.length], verdict: "changed" }].filter(({ step }) => step);
    else {
      events = open.splice(pick % open.length, 1);
      heard.push(...events);
      events.push(...healedBy(events));
    }
  }
  expect(open.filter(({ step }) => step)).toEqual([]);
  return { state, members, given, interrupted, byName, unhealthy };
}

test("whatever the hosts do and whenever its client restarts, a rollout keeps its limits, ends, and gives every host one true outcome", () => {
  const stops = new Set();
  holds(
    fc.property(scenario, (input) => {
      const { state, members, given, interrupted, byName, unhealthy } = simulate(input);
      stops.add(state.stop);
      expect(
        inStage(state, "done", "unhealthy", "failed", "broken", "unknown", "away", "undone", "skipped").sort(),
      ).toEqual(members.map(({ hostname }) => hostname).sort());
      for (const name of inStage(state, "skipped")) expect(given.has(`activate ${name}`)).toBe(false);
      for (const name of inStage(state, "done")) {
        expect(given.has(`activate ${name}`)).toBe(true);
        expect(byName[name].verdicts.activate).toMatch(
          state.stop && !interrupted && input.undoesAll ? /^unchanged$/ : /changed$/,
        );
      }
      if (!state.stop && unhealthy.length === 0 && inStage(state, "broken", "unknown").length === 0)
        expect(inStage(state, "skipped")).toEqual([]);
    }),
    2000,
  );
  expect(stops).toEqual(new Set([undefined, "build", "canary", "failures", "role", "interrupted"]));
});

test("waves put canaries first, test before prod, low priority before high, and roles apart", () => {
  const host = (hostname, tier, role = null, labels = {}) => ({ hostname, tier, role, labels });
  const members = [
    host("ns1", "prod", "dns"),
    host("ns2", "prod", "dns"),
    host("tv", "prod", null, { priority: "low" }),
    host("web10", "test"),
    host("web9", "test"),
  ];
  const plan = (shape) => planWaves(members, { canary: 0, ...shape }).map(({ hostnames }) => hostnames.join());
  expect(plan({})).toEqual(["web9,web10,tv,ns1,ns2"]);
  expect(plan({ canary: 1, batch: { percent: 50 } })).toEqual(["web9", "web10,tv", "ns1,ns2"]);
  expect(plan({ canary: ["tv"], onePerRole: true })).toEqual(["tv", "web9,web10,ns1", "ns2"]);
  expect(() => plan({ canary: ["ns3"] })).toThrow("Did you mean ns1?");
});

test("test hosts that have chosen themselves neither widen prod's share nor, beside an inventory, replace its canary", () => {
  const member = (hostname, tier, more = {}) => ({ hostname, tier, role: null, labels: {}, ...more });
  const prod = ["p1", "p2", "p3", "p4"].map((name) => member(name, "prod", { selfChosen: true }));
  const crowd = (more) => Array.from({ length: 96 }, (_, n) => member(`t${n}`, "test", more));
  const prodIn = (waves) =>
    waves.map(({ hostnames }) => hostnames.filter((name) => name[0] === "p").join()).filter(Boolean);
  const shape = { canary: 0, batch: { percent: 50 }, onePerRole: false };
  expect(prodIn(planWaves([...prod, ...crowd({ selfChosen: true })], shape))).toEqual(["p1,p2", "p3,p4"]);
  const [first, second] = planWaves([...prod, ...crowd({ uninvited: true })], { ...shape, canary: 1 });
  expect([first, second]).toEqual(["t0", "p1"].map((name) => ({ canary: true, hostnames: [name] })));
});
