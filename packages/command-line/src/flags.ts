import type * as v from "valibot";

type Parser<T> = v.GenericSchema<string, T>;

interface Details {
  /** Stands for the value in help, such as FILE. */
  hint: string;
  about: string;
  /** The value is a path: `~` is expanded, and a config file's is relative to that file. */
  path?: boolean;
  /** The value may start with a dash. */
  dashes?: boolean;
  /** What to do if it is missing and the config file sets nothing at all. */
  firstRun?: string;
}

/** One flag, as data. `T` is what the command receives. */
export interface Flag<T> extends Details {
  kind: "single" | "list" | "toggle";
  parser?: Parser<unknown>;
  fallback?: string;
  required?: boolean;
  short?: string;
  /** Too dangerous to come from the environment or a file. */
  typedOnly?: boolean;
  /** The config file's value is meant for another program. */
  notFromFile?: boolean;
  /** Another flag for the same purpose. The one from the stronger source wins, and either meets `required`. */
  rival?: string;
  /** The flag may stand alone, and then means the first of these. */
  bare?: readonly string[];
  readonly type?: T;
}

export type Flags = Record<string, Flag<unknown>>;
export type Values<F extends Flags> = { [Name in keyof F]: F[Name] extends Flag<infer T> ? T : never };

export function optional<T>(parser: Parser<T>, details: Details): Flag<T | undefined> {
  return { kind: "single", parser, ...details };
}

export function required<T>(parser: Parser<T>, details: Details): Flag<T> {
  return { kind: "single", parser, required: true, ...details };
}

export function withDefault<T>(parser: Parser<T>, fallback: string, details: Details): Flag<T> {
  return { kind: "single", parser, fallback, ...details };
}

export function repeated<T>(parser: Parser<T>, details: Details): Flag<T[]> {
  return { kind: "list", parser, ...details };
}

export function toggle(about: string, more: { short?: string; typedOnly?: boolean } = {}): Flag<boolean> {
  return { kind: "toggle", hint: "", about, ...more };
}

export function environmentName(flag: string): string {
  return `HOMELAB_DEPLOY_${flag.toUpperCase().replaceAll("-", "_")}`;
}

/** The flags of several commands as one set. Of two with one name, the one that a config file may set counts. */
export function mergeFlags(sets: Flags[]): Flags {
  const all = sets.flatMap((flags) => Object.entries(flags));
  return Object.fromEntries(all.sort(([, a], [, b]) => Number(!a.typedOnly) - Number(!b.typedOnly)));
}
