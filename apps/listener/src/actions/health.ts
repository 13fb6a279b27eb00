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
  const { findings, unitCount } = await examine(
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
  const { hasSystemd } = context.system;
  if (!hasSystemd && passed === 0)
    return { message: "Only the listener was looked at: there is no systemd, and no checks are set", findings };
  const facts = [
    ...(hasSystemd ? [`of ${plural(unitCount, "systemd unit")}, none has newly failed`] : []),
    passed > 0 ? `${plural(passed, "check")} passed` : "no checks are set, so nothing else was looked at",
  ];
  return { message: `Healthy: ${facts.join(", ")}`, findings };
}
