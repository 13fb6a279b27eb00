// How secrets travel: the host offers a curve key for one push, and the client sends a box that is sealed to it.
import * as v from "valibot";
import { Count, Word } from "./fields.ts";

/** Also names a file. */
export const SecretName = v.pipe(
  v.string("must be a string."),
  v.regex(/^[A-Za-z0-9][\w.-]{0,127}$/, "must be a name of letters, digits and - _ ., such as db-password."),
);

export const CurveKey = v.pipe(v.string("must be a string."), v.regex(/^X[A-Z2-7]{55}$/, "must be a curve NKey."));
export const Base64 = v.pipe(v.string("must be a string."), v.regex(/^[A-Za-z0-9+/]*={0,2}$/, "must be base64."));

/** What a box holds, as JSON. */
export const SecretValues = v.array(v.object({ name: SecretName, value: Base64 }));
export type SecretValues = v.InferOutput<typeof SecretValues>;

/**
 * `outdated`: its file is gone or differs, or its units have not been restarted since it changed.
 * `waiting`: it is there for a system that does not run yet. `undeclared`: the running system has dropped it.
 */
export type SecretStateName = "installed" | "outdated" | "missing" | "waiting" | "undeclared";

export const SecretState = v.object({
  name: SecretName,
  /** A SecretStateName, or one of a later release's. */
  state: Word,
  /** When its value last changed, when it was dropped, or when the system that misses it was activated. */
  since: v.nullable(Count),
});
export type SecretState = v.InferOutput<typeof SecretState>;
