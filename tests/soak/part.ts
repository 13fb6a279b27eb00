// What the runner and the parts of the soak know of each other.
import type { HostOptions } from "../lab/host.ts";
import type { Lab } from "../lab/lab.ts";
import type { Random } from "./random.ts";

/** One deploy among faults, with its checks. */
export interface Round {
  seed: number;
  /** Counts from 0 within its part. */
  number: number;
  random: Random;
  /** What has happened so far, for the report of a failure. */
  story: string[];
  count(what: string): void;
}

/** A lab that plays one round after another. Lanes run side by side, because much of a round is waiting. */
export interface Lane {
  hosts: Record<string, HostOptions>;
  nodes?: number;
  open(lab: Lab): Promise<{ play(round: Round): Promise<void>; log(): string }>;
}

export interface Part {
  lanes: Lane[];
  /** What must have been counted after so many rounds. */
  expects(rounds: number, seed: number): string[];
}
