// Decides what a rollout does next. It has no I/O, no clock and no randomness.
import type { Wave } from "./waves.ts";

export interface Rules {
  waves: Wave[];
  /** By hostname, where two hosts of a role must not be down together. */
  exclusiveRoles: Map<string, string>;
  /** By hostname, the hosts of its role that were unhealthy before the rollout. It waits until they have recovered. */
  heldBy?: ReadonlyMap<string, string[]>;
  maxBuilds: number;
  maxFailures: number;
  soaks: boolean;
  /** Whether a canary that fails its check after the soak is rolled back. */
  undoesCanaries: boolean;
  undoesAll: boolean;
}

export const STEPS = ["build", "activate", "check", "undo"] as const;
export type Step = (typeof STEPS)[number];
/**
 * `broken`: it failed and is still on the new system. `unknown`: nobody can say what it runs, or whether it is done.
 * `away`: an optional host has not answered.
 */
export type Verdict = "changed" | "unchanged" | "failed" | "broken" | "unknown" | "away";

export type Result = { type: "result"; step: Step; hostname: string; verdict: Verdict };
export type Event = { type: "start" | "soaked" | "interrupted" } | { type: "recovered"; hostname: string } | Result;
export type Command = { type: Step; hostnames: string[]; wave?: number } | { type: "soak" };

/** `unhealthy` is a canary that failed its second check. While a host is in a step, that step is its stage. */
export type Stage =
  Step | "new" | "built" | "done" | "unhealthy" | "failed" | "broken" | "unknown" | "away" | "undone" | "skipped";

export interface State {
  stages: ReadonlyMap<string, Stage>;
  changed: ReadonlySet<string>;
  recovered: ReadonlySet<string>;
  nextWave: number;
  soak: "due" | "running" | "over";
  /** Why nothing more may start. */
  stop: "build" | "canary" | "failures" | "role" | "interrupted" | undefined;
  ended: boolean;
}

/** Where a rollout stands after these results, which are in the order of their steps. Every other step is still to do. */
export function stateAfter(rules: Rules, results: Result[]): State {
  const { waves, soaks } = rules;
  const state: Draft = {
    stages: new Map(waves.flatMap(({ hostnames }) => hostnames.map((hostname) => [hostname, "new"]))),
    changed: new Set(),
    recovered: new Set(),
    nextWave: 0,
    soak: "over",
    stop: undefined,
    ended: false,
  };
  for (const result of results.filter(({ hostname }) => state.stages.has(hostname))) {
    state.stages.set(result.hostname, result.step);
    absorb(rules, state, result);
  }
  // A rollout that has begun to roll hosts back never goes forward again, even if the failure behind that is being
  // retried.
  if (results.some(({ step }) => step === "undo")) state.stop ??= "failures";
  const checked = new Set(results.flatMap(({ step, hostname }) => (step === "check" ? hostname : [])));
  if (soaks && waves.some(({ canary, hostnames }) => canary && hostnames.some((name) => !checked.has(name))))
    state.soak = "due";
  return state;
}

export function schedule(rules: Rules, earlier: State, events: Event[]): [State, Command[]] {
  if (earlier.ended) return [earlier, []];
  const state = {
    ...earlier,
    stages: new Map(earlier.stages),
    changed: new Set(earlier.changed),
    recovered: new Set(earlier.recovered),
  };
  const soakEnds = state.soak === "running" && events.some(({ type }) => type === "soaked");
  for (const event of events) absorb(rules, state, event);
  if (soakEnds) state.soak = "over";
  const commands = decide(rules, state, soakEnds);
  for (const command of commands)
    for (const hostname of "hostnames" in command ? command.hostnames : [])
      state.stages.set(hostname, command.type as Step);
  return [state, commands];
}

type Draft = State & { stages: Map<string, Stage>; changed: Set<string>; recovered: Set<string> };

function absorb(rules: Rules, state: Draft, event: Event): void {
  if (event.type === "interrupted") state.stop = "interrupted";
  if (event.type === "recovered") state.recovered.add(event.hostname);
  // A result for a step that the host is no longer in has come too late.
  if (event.type !== "result" || state.stages.get(event.hostname) !== event.step) return;
  const { step, hostname, verdict } = event;
  if (verdict === "changed" || verdict === "unchanged") {
    state.stages.set(hostname, ({ build: "built", activate: "done", check: "done", undo: "undone" } as const)[step]);
    if (step === "activate" && verdict === "changed") state.changed.add(hostname);
    return;
  }
  if (step === "activate" && verdict === "broken") state.changed.add(hostname);
  // An undo that fails leaves the host `failed` and not `broken`, which would have it undone again.
  const left = step === "activate" || verdict !== "broken" ? verdict : "failed";
  state.stages.set(hostname, step === "check" && verdict !== "unknown" && verdict !== "away" ? "unhealthy" : left);
  if (step === "build" && verdict !== "away") state.stop ??= "build";
  else if (rules.waves.some(({ canary, hostnames }) => canary && hostnames.includes(hostname))) state.stop ??= "canary";
  else if (inStage(state, "failed", "broken", "unknown").length > rules.maxFailures) state.stop ??= "failures";
}

function decide(rules: Rules, state: Draft, soakEnds: boolean): Command[] {
  const working = inStage(state, ...STEPS).length;
  if (state.stop) return working > 0 ? [] : windDown(rules, state);

  const unbuilt = inStage(state, "new").slice(0, rules.maxBuilds - working);
  if (unbuilt.length > 0) return [{ type: "build", hostnames: unbuilt }];
  if (working > 0 || state.soak === "running") return [];
  if (soakEnds) return [{ type: "check", hostnames: inStage(state, "done") }];

  // A host that is broken or unknown may be down, so the others of its role stay as they are.
  const unsafe = new Set(
    inStage(state, "broken", "unknown").flatMap((hostname) => rules.exclusiveRoles.get(hostname) ?? []),
  );
  const isHeld = (hostname: string): boolean =>
    unsafe.has(rules.exclusiveRoles.get(hostname) ?? "") ||
    Boolean(rules.heldBy?.get(hostname)?.some((unhealthy) => !state.recovered.has(unhealthy)));
  for (;;) {
    const wave = rules.waves[state.nextWave];
    if (state.soak === "due" && !wave?.canary) {
      state.soak = "running";
      return [{ type: "soak" }];
    }
    if (!wave) return end(state);
    const built = wave.hostnames.filter((hostname) => state.stages.get(hostname) === "built");
    const hostnames = built.filter((hostname) => !isHeld(hostname));
    // The later waves must not go on untested.
    if (wave.canary && hostnames.length < built.length) {
      state.stop = "role";
      return windDown(rules, state);
    }
    state.nextWave++;
    if (hostnames.length > 0) return [{ type: "activate", hostnames, wave: state.nextWave - 1 }];
  }
}

/** Undoes what should be, a wave at a time and the last one first. */
function windDown(rules: Rules, state: Draft): Command[] {
  const isDue = (hostname: string): boolean => {
    const stage = state.stages.get(hostname);
    return (
      state.changed.has(hostname) &&
      (stage === "unhealthy"
        ? rules.undoesCanaries || rules.undoesAll
        : (stage === "done" || stage === "broken") && rules.undoesAll)
    );
  };
  const wave =
    state.stop === "interrupted" ? undefined : rules.waves.findLast(({ hostnames }) => hostnames.some(isDue));
  return wave ? [{ type: "undo", hostnames: wave.hostnames.filter(isDue) }] : end(state);
}

function end(state: Draft): Command[] {
  for (const hostname of inStage(state, "new", "built")) state.stages.set(hostname, "skipped");
  state.ended = true;
  return [];
}

export function inStage({ stages }: State, ...wanted: Stage[]): string[] {
  return [...stages].filter(([, stage]) => wanted.includes(stage)).map(([hostname]) => hostname);
}
