import { Fault } from "@homelab-deploy/protocol";
import { describeMissing, missingSecrets } from "../../secrets/missing.ts";
import type { Target } from "../activation/activation.ts";
import type { JobContext } from "../context.ts";

/** A deploy is refused where its system declares a secret that the host lacks. Other jobs only warn. */
export function checkSecrets({ running, profile }: Target, reaction: "refuse" | "warn", context: JobContext): void {
  const { settings, reporter } = context;
  const missing = missingSecrets([running, profile], settings);
  if (missing.length === 0) return;
  const lack = `system declares ${describeMissing(missing, settings.hostname)}`;
  if (reaction === "refuse") throw new Fault("missing_secret", `This ${lack}`);
  reporter.warn(`this ${lack}`);
}
