import { Fault, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

/** The reply is signed, so the client knows whose key this is. */
export function secretsKey(_query: RequestOf<"secrets-key">, { offers, locks, jobs }: Service): Partial<Reply> {
  // The push checks all this too. Here it spares the admin the password prompts.
  locks.requireUnlocked();
  locks.requireUnreserved(undefined);
  const job = jobs.running();
  if (job) throw new Fault("already_running", `Job ${job.record.id} is running.`, "Push again when it has ended.");
  return { curve_key: offers.create() };
}
