import { Fault, type Finding, formatDuration } from "@homelab-deploy/protocol";
import { type Checks, judgeUnits, probe, readUnits, unitsBlamed } from "@homelab-deploy/rebuild";
import { currentChecks } from "../../state/current-checks.ts";
import type { JobContext } from "../context.ts";
import { ActivationFault } from "../outcome.ts";
import { type Baseline, SETTLE_MS } from "./baseline.ts";
import { awaitConfirmation } from "./confirm.ts";

const RETRY_MS = 500;
/** So that the last round does not report its own lack of time as the cause. */
const LEAST_ROUND_MS = 1000;

interface Waiting {
  settle: boolean;
  checks?: Checks;
  signal?: AbortSignal;
  /** What the switch has said of failed units. */
  complaint?: Fault | undefined;
}

/** Throws unless the host is healthy by its new checks, and could take the next deploy. */
export async function verify(baseline: Baseline, context: JobContext, complaint?: Fault): Promise<void> {
  context.reporter.phase("verify");
  const passed = await awaitHealth(baseline, context, { settle: true, complaint });
  const confirmed = await awaitConfirmation(context);
  // The new listener had not yet started when the checks were read, and brings other ones.
  if (!Bun.deepEquals(passed, confirmed)) await awaitHealth(baseline, context, { settle: false, checks: confirmed });
}

/** Retries the checks until all pass in one round, and returns those that did. */
export async function awaitHealth(baseline: Baseline, context: JobContext, waiting: Waiting): Promise<Checks> {
  const { reporter, settings } = context;
  const deadline = performance.now() + settings.healthTimeoutMs;
  for (let reported = ""; ; await Bun.sleep(RETRY_MS)) {
    const checks = waiting.checks ?? checksOf(context);
    const roundMs = Math.max(LEAST_ROUND_MS, deadline - performance.now());
    const findings = await examine(checks, baseline, context, roundMs, waiting.settle);
    waiting.signal?.throwIfAborted();
    const errors = describeFindings(findings, "error");
    if (errors.length === 0) {
      const warnings = describeFindings(findings, "warning");
      for (const warning of [...warnings, ...describeRecovery(waiting.complaint, findings)]) reporter.warn(warning);
      return checks;
    }
    if (errors.join() !== reported) reporter.output(errors);
    reported = errors.join();
    if (performance.now() + RETRY_MS >= deadline) throw unhealthy(findings, checks, waiting.complaint, context);
  }
}

/** One round of all checks. */
export async function examine(
  checks: Checks,
  { excused, running }: Baseline,
  context: JobContext,
  deadlineMs: number,
  settle: boolean,
): Promise<Finding[]> {
  const { env, system, harmlessTree: tree } = context;
  if (!system.hasSystemd) return probe(checks, { env, deadlineMs, tree });
  const settled = settle && Bun.sleep(SETTLE_MS);
  const earlier = settle ? await readUnits(env) : undefined;
  const [probed] = await Promise.all([probe(checks, { env, deadlineMs, tree }), settled]);
  const rules = { running, ignored: checks.ignoredUnits };
  return [...judgeUnits(await readUnits(env, running), checks.units, excused, earlier, rules), ...probed];
}

export function checksOf(context: JobContext): Checks {
  return currentChecks(context.settings.stateDir).read() ?? context.checksAtLaunch;
}

export function describeFindings(findings: Finding[], wanted: Finding["level"]): string[] {
  return findings.filter(({ level }) => level === wanted).map(({ topic, message }) => `${topic}: ${message}`);
}

/** A switch that has failed for a unit that stays ill is reported as that failure, as the base protocol has it. */
function unhealthy(findings: Finding[], checks: Checks, complaint: Fault | undefined, { settings }: JobContext): Fault {
  const errors = describeFindings(findings, "error").slice(0, 10);
  const within = formatDuration(settings.healthTimeoutMs);
  const ownChecks = checks.commands.length + checks.urls.length;
  const illUnit = findings
    .slice(checks.units.length, findings.length - ownChecks)
    .some(({ level }) => level === "error");
  if (complaint && illUnit)
    return new ActivationFault(complaint.code, [complaint.message, `Still so after ${within}:`, ...errors].join("\n"));
  return new Fault("health_check_failed", [`The health checks did not pass within ${within}:`, ...errors].join("\n"));
}

function describeRecovery(complaint: Fault | undefined, findings: Finding[]): string[] {
  if (!complaint) return [];
  const warned = findings.filter(({ level }) => level === "warning").map(({ topic }) => topic);
  const recovered = (unitsBlamed(complaint.message.split("\n")) ?? []).filter((name) => !warned.includes(name));
  if (recovered.length > 0) return recovered.map((name) => `${name}: failed in the switch, and has recovered`);
  return warned.length > 0 ? [] : ["a unit failed in the switch, and has recovered: hd-deploy logs names it"];
}
