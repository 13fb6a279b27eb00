import { type RequestOf, shortCommit } from "@homelab-deploy/protocol";
import { targetFor } from "../job/activation/activation.ts";
import type { JobContext } from "../job/context.ts";
import type { Outcome } from "../job/outcome.ts";
import { keepApproval } from "../job/steps/approval.ts";
import { build, builtEarlier } from "../job/steps/build.ts";
import { checkSecrets } from "../job/steps/check-secrets.ts";
import { resolve } from "../job/steps/resolve.ts";
import { keepBuilt } from "../job/steps/roots.ts";

/** Gets a system and keeps it for its activation: the first step of a rollout, or `hd-deploy build`. */
export async function buildOnly(request: RequestOf<"build">, context: JobContext): Promise<Outcome> {
  const approval = await resolve(request, context);
  const system = builtEarlier(approval, context) ?? (await build(approval, context));
  await keepBuilt(system, context);
  // A rollout builds everywhere first, so it then stops before any host has changed.
  checkSecrets(targetFor(system, context), request.lease ? "refuse" : "warn", context);
  context.signal.throwIfAborted();
  keepApproval(approval, context);
  return { message: `Built ${shortCommit(approval.commit)}` };
}
