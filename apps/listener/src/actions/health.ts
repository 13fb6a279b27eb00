import { plural, type RequestOf } from "@homelab-deploy/protocol";
import type { JobContext } from "../job/context.ts";
import type { Outcome } from "../job/outcome.ts";
import { checksOf, describeFindings, examine } from "../job/steps/verify.ts";

/** One round of the health checks. A unit that was failing before the last change is still only a warning. */
export async function health(_request: RequestOf<"health">, context: JobContext): Promise<Outcome> {
  context.reporter.started();
  context.reporter.phase("verify");
  const { recorded: past } = context.journal;
  const { open } = past;
  const { findings } = await examine(
    checksOf(context),
    { excused: (open ?? past).excusedUnits, running: [] },
    context,
    context.settings.healthTimeoutMs,
    true,
  );
  for (const warning of describeFindings(findings, "warning")) context.reporter.warn(warning);
  const errors = describeFindings(findings, "error");
  if (errors.length > 0) return { error: "health_check_failed", message: errors.join("\n"), findings };
  const passed = findings.filter(({ level }) => level === "ok").length;
  const facts = [
    ...(context.system.hasSystemd ? ["no unit has newly failed"] : []),
    passed > 0 ? `${plural(passed, "check")} passed` : "no checks are set",
  ];
  return { message: `Healthy: ${facts.join(", ")}`, findings };
}
