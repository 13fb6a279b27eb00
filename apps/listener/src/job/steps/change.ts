import { changesRunningSystem, type DeployAction, type ErrorCode, Fault } from "@homelab-deploy/protocol";
import type { Snapshot } from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";
import { failure, type Outcome } from "../outcome.ts";
import { type Before, record } from "./record.ts";
import { rollBack } from "./roll-back.ts";
import { verify } from "./verify.ts";

export interface Change {
  action: DeployAction;
  targets: string[];
  /** Whether the change is undone after this error. Absent where it never is. */
  undoesOn: ((error: ErrorCode | undefined) => boolean) | undefined;
  /** Puts the targets in place, or throws. */
  apply(before: Before): Promise<void>;
  describe(now: Snapshot): string;
  /** Said after a failure that is not undone. */
  whenKept: string;
}

/** Takes a host to a verified system, or back to where it was. */
export async function change(
  { action, targets, undoesOn, apply, describe, whenKept }: Change,
  context: JobContext,
): Promise<Outcome> {
  const before = await record(action, undoesOn !== undefined, context);
  let outcome: Outcome;
  try {
    await apply(before);
    const applied = context.system.snapshot();
    if (changesRunningSystem(action)) await verify(before.excusedUnits, context);
    requireStill(applied, context);
    outcome = { message: describe(applied) };
  } catch (error) {
    const failed = failure(error);
    outcome = undoesOn?.(failed.error)
      ? await rollBack({ action, targets, before, failed }, context)
      : { ...failed, message: `${failed.message}\n${whenKept}` };
  }
  const ending = (!outcome.error && "succeeded") || (outcome.rolled_back && "undone") || "failed";
  bestEffort(() => context.memory.endChange(action, ending, context.system.snapshot(), before.memory));
  return outcome;
}

/** Checks and hooks take time, in which someone else may switch. */
export function requireStill(expected: Snapshot, { system }: JobContext): void {
  const now = system.snapshot();
  if (now.running === expected.running && now.profile === expected.profile) return;
  throw new Fault(
    "not_activated",
    `The host was switched to ${now.running === expected.running ? now.profile : now.running} before this job had ended.`,
  );
}
