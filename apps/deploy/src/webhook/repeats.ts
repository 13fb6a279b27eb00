// Whether a push has been deployed before. Forges send events again, and in any order. No I/O.
import type { Handled, Push } from "./backlog.ts";

export type PushKind =
  | { kind: "new" }
  /** It is the push that was deployed last. Some hosts may still lack it. */
  | { kind: "redelivery"; earlier: Handled }
  /** It was deployed, and so was a later push. */
  | { kind: "outdated" }
  /** It is outdated unless someone has force-pushed it, and the branch's tip is not known. */
  | { kind: "unknown" };

/** An earlier deploy of the same commit. CI's request is always meant, and a push with an id is being retried. */
export function findEarlier({ id, commit, requested }: Push, handled: Handled[]): Handled | undefined {
  return id || requested ? undefined : handled.find((each) => each.commit === commit);
}

/** `handled` has the latest push last. */
export function classifyPush(push: Push, handled: Handled[], tip: string | undefined): PushKind {
  const earlier = findEarlier(push, handled);
  if (!earlier) return { kind: "new" };
  if (earlier === handled.at(-1)) return { kind: "redelivery", earlier };
  if (tip === undefined) return { kind: "unknown" };
  // Only a force push makes an older commit the tip again.
  return { kind: push.commit === tip ? "new" : "outdated" };
}
