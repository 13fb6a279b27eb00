// Chooses a round's faults, and strikes at moments of the deploy itself, so that a slow machine shifts none of them.
import { existsSync, rmSync } from "node:fs";
import type { Gate } from "../lab/gate.ts";
import { until } from "../lab/wait.ts";
import { FAULTS, type Scene } from "./faults.ts";
import type { Round } from "./part.ts";
import { deal } from "./random.ts";
import { isAtRest } from "./site.ts";
import { eventually, PATIENCE_MS } from "./watch.ts";

/** How long after each moment a fault may come. */
const SPREAD_MS = { start: 400, build: 300, switch: 900 };

interface Strike {
  name: string;
  moment: keyof typeof SPREAD_MS;
  delayMs: number;
  /** The build waits for it. */
  holdsBuild: boolean;
}

/** One fault from the deck, and half of the time one of `others` too. */
export function chooseFaults({ seed, number, random }: Round, deck: string[][], others: string[]): Strike[] {
  const first = deal(`${seed} faults`, number, ...deck);
  // On the first pass, a fault that could miss comes alone and in the build, so that every run sees it strike.
  if (number < deck.flat().length && FAULTS[first].canMiss)
    return [{ name: first, moment: "build", delayMs: 0, holdsBuild: true }];
  return [...new Set([first, random.pick([first, random.pick(others)])])].map((name) => {
    const moment = FAULTS[name].moment ?? random.pick(["start", "build", "switch", "switch"] as const);
    const isFixed = Boolean(FAULTS[name].moment);
    const delayMs = isFixed ? 0 : random.between(0, SPREAD_MS[moment]);
    return { name, moment, delayMs, holdsBuild: isFixed && moment === "build" && name === first };
  });
}

/** The faults that must have struck after so many rounds. */
export function expectedFaults(rounds: number, seed: number, deck: string[][]) {
  const length = Math.min(rounds, deck.flat().length);
  return Array.from({ length }, (_, number) => `fault: ${deal(`${seed} faults`, number, ...deck)}`);
}

/** Breaks things until the deploy has ended and the host is at rest. `gate` is in the build of the system `note`. */
export async function injectFaults(scene: Scene, strikes: Strike[], gate: Gate, note: string, { story, count }: Round) {
  const { host } = scene;
  const hasCome = {
    start: () => true,
    build: () => gate.isReached,
    switch: () => host.switches.at(-1)?.endsWith(note),
  };
  const inject = async ({ name, moment, delayMs, holdsBuild }: Strike, turn: Promise<void> | undefined) => {
    await until(() => hasCome[moment]() || scene.hasEnded(), `the ${moment}`, PATIENCE_MS);
    await Promise.all([Bun.sleep(delayMs), turn]);
    story.push(`"${name}" ${Math.round(delayMs)} ms after the ${moment}`);
    const struck = FAULTS[name].strike(scene);
    if (holdsBuild) gate.open();
    count(`${(await struck) === false ? "missed" : "fault"}: ${name}`);
  };
  if (!strikes.some(({ holdsBuild }) => holdsBuild)) gate.open();
  const turns = new Map<string, Promise<void>>();
  for (const strike of strikes) {
    const { victim } = FAULTS[strike.name];
    turns.set(victim, inject(strike, turns.get(victim)));
  }
  await Promise.all(turns.values());

  await eventually(async () => {
    if (!existsSync(`${host.root}/rebooting`)) return scene.hasEnded() && isAtRest(scene);
    rmSync(`${host.root}/rebooting`);
    await FAULTS["cut the power"].strike(scene);
    count("reboot");
  }, "the deploy to end and the host to come to rest");
}
