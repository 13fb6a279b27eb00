import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import { failedUnits, readUnits, type Snapshot } from "@homelab-deploy/rebuild";
import type { HostMemory } from "../../state/formats.ts";
import type { JobContext } from "../context.ts";
import { rootName, secureCurrent } from "./roots.ts";
import { SETTLE_MS } from "./verify.ts";

/** The host as it was before a change. */
export interface Before extends Snapshot {
  generations: number[];
  excusedUnits: string[];
  memory: HostMemory;
}

/** Time for an activation and its rollback, on top of the checks' own. */
const SWITCHING_MS = 60_000;

/** The last step that changes nothing: it notes the way back, and secures it. */
export async function record(action: DeployAction, rollsBack: boolean, context: JobContext): Promise<Before> {
  const { system, memory, reporter, settings } = context;
  const [excusedUnits] = await Promise.all([unitsInTrouble(context), secureCurrent(context)]);
  if (system.isSwitching()) {
    throw new Fault(
      "already_running",
      "Someone else is switching this host, so nothing was touched.",
      "Try again when they are done.",
    );
  }
  context.signal.throwIfAborted();

  const snapshot = system.snapshot();
  const before = {
    ...snapshot,
    generations: system.generations().map(({ number }) => number),
    excusedUnits,
    memory: memory.read(),
  };
  memory.beginChange(action, { ...snapshot, root: rootName(context) }, excusedUnits);
  const patienceMs = rollsBack ? settings.healthTimeoutMs + settings.confirmTimeoutMs + SWITCHING_MS : 0;
  reporter.emit({ type: "recorded", before: snapshot, patienceMs });
  reporter.phase("activate");
  await reporter.relayed();
  return before;
}

/** A unit that has been restarted may be between two crashes right now. */
export async function unitsInTrouble({ system, env }: JobContext): Promise<string[]> {
  if (!system.hasSystemd) return [];
  const first = await readUnits(env);
  if (![...first.values()].some((unit) => unit.restarts > 0 && !unit.failed)) return failedUnits(first);
  await Bun.sleep(SETTLE_MS);
  const second = await readUnits(env);
  const restarted = [...second].filter(([name, unit]) => unit.restarts > (first.get(name)?.restarts ?? Infinity));
  return [...new Set([...failedUnits(first), ...failedUnits(second), ...restarted.map(([name]) => name)])];
}
