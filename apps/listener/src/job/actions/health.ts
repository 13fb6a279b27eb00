import { plural } from "@homelab-deploy/protocol";
import type { Host } from "../host.ts";
import type { Outcome } from "../outcome.ts";
import { checksOf, describeFindings, examine } from "../steps/verify.ts";

/** One round of the health checks. A unit that was failing before the last change is still only a warning. */
export async function health(host: Host): Promise<Outcome> {
  host.reporter.started();
  host.reporter.phase("verify");
  const findings = await examine(
    checksOf(host),
    host.memory.read().excusedUnits,
    host,
    host.settings.healthTimeoutMs,
    true,
  );
  for (const warning of describeFindings(findings, "warning")) host.reporter.warn(warning);
  const errors = describeFindings(findings, "error");
  if (errors.length > 0) return { error: "health_check_failed", message: errors.join("\n"), findings };
  const passed = findings.filter(({ level }) => level === "ok").length;
  const facts = [
    ...(host.system.hasSystemd ? ["no unit has newly failed"] : []),
    passed > 0 ? `${plural(passed, "check")} passed` : "no checks are set",
  ];
  return { message: `Healthy: ${facts.join(", ")}`, findings };
}
