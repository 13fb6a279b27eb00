import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

/** The reply is signed, so the client knows whose key this is. */
export function secretsKey(_query: RequestOf<"secrets-key">, { offers, locks }: Service): Partial<Reply> {
  // The push checks this too. Here it spares the client its password prompts.
  locks.requireUnlocked();
  return { curve_key: offers.create() };
}
