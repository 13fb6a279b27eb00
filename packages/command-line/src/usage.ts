import type { Flags } from "./flags.ts";

/** What the help and the shell completions are both made from. */
export interface Usage {
  /** As typed, such as "hd-deploy hosts". */
  name: string;
  about: string;
  /** What follows the name on the usage line. */
  synopsis: string;
  flags: Flags;
  examples: string[];
  commands?: Record<string, { about: string; flags: Flags }>;
  /** The flags that go with something else in place of a command. */
  shortForm?: Flags;
}
