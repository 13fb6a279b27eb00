import {
  type Config,
  clientFlags,
  type Environment,
  type Flag,
  type Flags,
  readFlags,
  type Scanned,
  toggle,
  type Usage,
  type Values,
} from "@homelab-deploy/command-line";

/** What a command works with besides its flags. */
export interface Context {
  positionals: string[];
  /** The flags that were typed, and not taken from the environment or the file. */
  given: Map<string, string[]>;
  config: Config;
  env: Environment;
  /** Aborts on Ctrl-C. */
  signal: AbortSignal;
}

export interface Command extends Omit<Usage, "name"> {
  ignoresConfig?: boolean;
  /** Returns the exit status. */
  run(scanned: Scanned, context: Context): Promise<number>;
}

export const jsonFlag = { json: toggle("Print one JSON object on stdout, and nothing else") };

export function defineCommand<F extends Flags>(
  definition: Omit<Usage, "name" | "flags"> & {
    ignoresConfig?: boolean;
    flags: F;
    run(values: Values<F>, context: Context): Promise<number>;
  },
): Command {
  return {
    ...definition,
    run: async (scanned, context) =>
      definition.run(readFlags(definition.flags, scanned, context.env, context.config), context),
  };
}

/** For a command that needs no server, but takes the same flags so that one wrapper script serves all commands. */
export const offlineFlags = {
  ...clientFlags,
  "nats-url": { ...clientFlags["nats-url"], required: false } as Flag<string[] | undefined>,
  "nkey-file": { ...clientFlags["nkey-file"], required: false },
};
