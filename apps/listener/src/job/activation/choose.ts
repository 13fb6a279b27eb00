import type { Pin } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import type { Activation, Target } from "./activation.ts";
import { DirectActivation } from "./direct.ts";
import { RebuildActivation } from "./nixos-rebuild.ts";

export function activationFor(pin: Pin, target: Target, context: JobContext): Activation {
  return context.settings.activation === "direct"
    ? new DirectActivation(target, context)
    : new RebuildActivation(pin, target, context);
}
