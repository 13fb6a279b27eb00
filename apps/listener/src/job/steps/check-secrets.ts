import { Fault, jobRules } from "@homelab-deploy/protocol";
import { describeMissing, missingSecrets } from "../../secrets/missing.ts";
import { awaitingRestart } from "../../secrets/states.ts";
import { bestEffort } from "../../state/stored-file.ts";
import type { Target } from "../activation/activation.ts";
import type { JobContext } from "../context.ts";
import type { Outcome } from "../outcome.ts";

/** A deploy is refused where its system declares a secret that the host lacks. Other jobs only warn. */
export function checkSecrets({ running, profile }: Target, reaction: "refuse" | "warn", context: JobContext): void {
  const { settings, reporter } = context;
  const missing = missingSecrets([running, profile], settings);
  if (missing.length === 0) return;
  const lack = `system declares ${describeMissing(missing, settings.hostname)}`;
  if (reaction === "refuse") throw new Fault("missing_secret", `This ${lack}`);
  reporter.warn(`this ${lack}`);
}

/** An activation writes a secret's file, but only a push restarts its units. */
export function warnOfDueRestarts(outcome: Outcome, { job, system, settings, reporter }: JobContext): void {
  const rules = jobRules(job.record.request);
  const hasActed = !outcome.error || reporter.progress.before !== undefined;
  if (!rules.altersHost || rules.job === "secrets" || !hasActed) return;
  bestEffort(() => {
    const names = awaitingRestart(system.snapshot().running, settings);
    if (names.length === 0) return;
    reporter.warn(
      `units may still use an earlier value of ${names.join(", ")}. Run: hd-deploy secrets push ${settings.hostname}`,
    );
  });
}
