// Exported by an earlier release, and so kept, though nothing here uses them.
import { SWITCH_LOCKED } from "./nix/explain.ts";
import type { CommandResult } from "./nix/run-command.ts";
import type { Unit } from "./system/units.ts";

export function failedUnits(units: Map<string, Unit>): string[] {
  return [...units].filter(([, unit]) => unit.failed).map(([name]) => name);
}

export function lostSwitchLock(text: string): boolean {
  return SWITCH_LOCKED.test(text);
}

export type Ending = CommandResult;
