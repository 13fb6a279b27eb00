import { type RequestOf, shortCommit } from "@homelab-deploy/protocol";
import type { Host } from "../host.ts";
import type { Outcome } from "../outcome.ts";
import { build, builtEarlier } from "../steps/build.ts";
import { resolve } from "../steps/resolve.ts";
import { keepBuilt } from "../steps/roots.ts";

/** The first step of a rollout: it builds, and keeps the system for the activation. */
export async function buildOnly(request: RequestOf<"build">, host: Host): Promise<Outcome> {
  const pin = await resolve(request, host);
  await keepBuilt(builtEarlier(pin, host) ?? (await build(pin, host)), host);
  host.signal.throwIfAborted();
  return { message: `Built ${shortCommit(pin.commit)}` };
}
