import { type RequestOf, shortCommit } from "@homelab-deploy/protocol";
import type { JobContext } from "../job/context.ts";
import type { Outcome } from "../job/outcome.ts";
import { build, builtEarlier } from "../job/steps/build.ts";
import { resolve } from "../job/steps/resolve.ts";
import { keepBuilt } from "../job/steps/roots.ts";

/** Gets a system and keeps it for its activation: the first step of a rollout, or `hd-deploy build`. */
export async function buildOnly(request: RequestOf<"build">, context: JobContext): Promise<Outcome> {
  const pin = await resolve(request, context);
  await keepBuilt(builtEarlier(pin, context) ?? (await build(pin, context)), context);
  context.signal.throwIfAborted();
  return { message: `Built ${shortCommit(pin.commit)}` };
}
