import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { holds } from "../../../../tests/lab/properties.ts";
import { initialState, inStage, schedule } from "./scheduler.ts";
import { batchSize, planWaves } from "./waves.ts";

const verdict = fc.oneof(
  { weight: 14, arbitrary: fc.constant("changed") },
  fc.constantFrom("unchanged", "failed", "broken", "unknown"),
);
const rarelyBad = fc.oneof({ weight: 60, arbitrary: fc.constant("unchanged") }, fc.constantFrom("failed", "unknown"));
const scenario = fc.record({
  hosts: fc.array(
    fc.record({
      tier: fc.constantFrom("test", "prod"),
      role: fc.constantFrom(null, "dns", "web"),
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
  order: fc.array(fc.nat(), { minLength: 37, maxLength: 37 }),
});

/** Plays a rollout with results in any order, and with late echoes of old ones. It checks each command as it is given. */
function simulate({ hosts, order, interruptAt, ...options }) {
  const members = hosts.map((host, index) => ({ ...host, hostname: `h${index}`, labels: {} }));
  const byName = Object.fromEntries(members.map((member) => [member.hostname, member]));
  const waves = planWaves(members, options);
  const canaries = waves.filter((wave) => wave.canary).flatMap((wave) => wave.hostnames);
  const rules = {
    ...options,
    waves,
    exclusiveRoles: new Map(members.filter(({ role }) => role && options.onePerRole).map((m) => [m.hostname, m.role])),
  };
  const [open, heard, given] = [[], [], new Set()];
  const failedIn = (step) =>
    heard
      .filter((event) => event.step === step && ["failed", "broken", "unknown"].includes(event.verdict))
      .map((event) => event.hostname);
  let [state, events, interrupted] = [initialState(rules), [{ type: "start" }], false];

  for (let turn = 0; ; turn++) {
    expect(turn).toBeLessThan(members.length * 20 + 100);
    const stopped =
      interrupted ||
      failedIn("build").length + failedIn("check").length > 0 ||
      failedIn("activate").length > options.maxFailures ||
      failedIn("activate").some((name) => canaries.includes(name));
    const frozen = JSON.stringify([...state.stages]);
    const [next, commands] = schedule(rules, state, events);
    expect(JSON.stringify([...state.stages])).toBe(frozen);
    state = next;

    for (const command of commands) {
      expect(command.type === "undo" ? stopped && !interrupted : !stopped).toBe(true);
      if (command.type === "soak") open.push({ type: "soaked" });
      for (const hostname of command.hostnames ?? []) {
        expect(given.has(`${command.type} ${hostname}`)).toBe(false);
        given.add(`${command.type} ${hostname}`);
        open.push({ type: "result", step: command.type, hostname, verdict: byName[hostname].verdicts[command.type] });
        if (command.type === "undo") expect(byName[hostname].verdicts.activate).toMatch(/^(changed|broken)$/);
        if (command.type !== "activate") continue;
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
    else if (pick % 5 === 0 && heard.length > 0 && turn < members.length * 10)
      events = [{ ...heard[pick % heard.length], verdict: "changed" }].filter(({ step }) => step);
    else {
      events = open.splice(pick % open.length, 1);
      heard.push(...events);
    }
  }
  expect(open.filter(({ step }) => step)).toEqual([]);
  return { state, members, given, interrupted, byName };
}

test("whatever the hosts do, a rollout keeps its limits, ends, and gives every host one true outcome", () => {
  const stops = new Set();
  holds(
    fc.property(scenario, (input) => {
      const { state, members, given, interrupted, byName } = simulate(input);
      stops.add(state.stop);
      expect(inStage(state, "done", "ill", "failed", "broken", "unknown", "undone", "skipped").sort()).toEqual(
        members.map(({ hostname }) => hostname).sort(),
      );
      for (const name of inStage(state, "skipped")) expect(given.has(`activate ${name}`)).toBe(false);
      for (const name of inStage(state, "done")) {
        expect(given.has(`activate ${name}`)).toBe(true);
        expect(byName[name].verdicts.activate).toMatch(
          state.stop && !interrupted && input.undoesAll ? /^unchanged$/ : /changed$/,
        );
      }
      if (!state.stop && inStage(state, "broken", "unknown").length === 0)
        expect(inStage(state, "skipped")).toEqual([]);
    }),
    2000,
  );
  expect(stops).toEqual(new Set([undefined, "build", "canary", "failures", "interrupted"]));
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
