import { type RequestOf, shortCommit } from "@homelab-deploy/protocol";
import type { JobContext } from "../job/context.ts";
import type { Outcome } from "../job/outcome.ts";
import { keepApproval } from "../job/steps/approval.ts";
import { build, builtEarlier } from "../job/steps/build.ts";
import { resolve } from "../job/steps/resolve.ts";
import { keepBuilt } from "../job/steps/roots.ts";

/** Gets a system and keeps it for its activation: the first step of a rollout, or `hd-deploy build`. */
export async function buildOnly(request: RequestOf<"build">, context: JobContext): Promise<Outcome> {
  const approval = await resolve(request, context);
  await keepBuilt(builtEarlier(approval, context) ?? (await build(approval, context)), context);
  context.signal.throwIfAborted();
  keepApproval(approval, context);
  return { message: `Built ${shortCommit(approval.commit)}` };
}
