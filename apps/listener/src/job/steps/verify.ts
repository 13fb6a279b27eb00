import { Fault, type Finding, formatDuration } from "@homelab-deploy/protocol";
import {
  type Checks,
  isVerdict,
  judgeUnits,
  matchesUnit,
  probe,
  readRestarts,
  readUnits,
  SystemctlFault,
  unitsBlamed,
} from "@homelab-deploy/rebuild";
import { currentChecks } from "../../state/current-checks.ts";
import type { JobContext } from "../context.ts";
import { ActivationFault } from "../outcome.ts";
import { type Baseline, SETTLE_MS } from "./baseline.ts";
import { awaitConfirmation } from "./confirm.ts";
import { type Quotes, quoteUnits } from "./quote-units.ts";
import { tellUnits } from "./tell-units.ts";

const RETRY_MS = 500;
/** So that the last round does not report its own lack of time as the cause. */
const LEAST_ROUND_MS = 1000;
/** How long a service that has crashed since the switch must stay up, to count as recovered. */
const RECOVERY_MS = 5000;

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
  requireSocketsListening(context);
  await reloadAgain(baseline.toReload ?? [], context);
  // A switch and a boot reset every count of restarts, so any restart is a new one.
  const passed = await awaitHealth({ ...baseline, restarted: [] }, context, { settle: true, complaint });
  const confirmed = await awaitConfirmation(context);
  // The new listener had not yet started when the checks were read, and brings other ones.
  if (!Bun.deepEquals(passed, confirmed)) await awaitHealth(baseline, context, { settle: false, checks: confirmed });
}

/** Such a socket is "active", so the checks would pass it. */
function requireSocketsListening(context: JobContext): void {
  const { ignoredUnits = [] } = checksOf(context);
  const deaf = context.deafSockets.filter((name) => !matchesUnit(name, ignoredUnits));
  if (deaf.length === 0) return;
  throw new Fault(
    "health_check_failed",
    `${deaf.join(", ")} does not listen at its new address, because systemd has not restarted it.`,
    "Look for RefuseManualStop or a missing requirement, or deploy with --action boot and reboot.",
  );
}

/** A reload that fails shows in the health checks. One that has not ended would not. */
async function reloadAgain(units: string[], context: JobContext): Promise<void> {
  const { timeoutMs } = context.settings;
  for (const name of units) {
    const signal = AbortSignal.timeout(timeoutMs);
    if (!(await tellUnits("reload", [name], context, signal)) && signal.aborted)
      throw new Fault("health_check_failed", `${name} has not reloaded within ${formatDuration(timeoutMs)}.`);
  }
}

/** Retries the checks until all pass in one round, and returns those that did. */
export async function awaitHealth(baseline: Baseline, context: JobContext, waiting: Waiting): Promise<Checks> {
  const { reporter, settings } = context;
  const deadline = performance.now() + settings.healthTimeoutMs;
  const hasTime = (): boolean => performance.now() + RETRY_MS < deadline;
  const wereIll = new Set(unitsBlamed(waiting.complaint?.message.split("\n") ?? []));
  for (let reported = ""; ; await Bun.sleep(RETRY_MS)) {
    const checks = waiting.checks ?? checksOf(context);
    const roundMs = Math.max(LEAST_ROUND_MS, deadline - performance.now());
    const round = await examine(checks, baseline, context, roundMs, waiting.settle).catch((error: unknown) => {
      if (!(error instanceof SystemctlFault && hasTime())) throw error;
    });
    waiting.signal?.throwIfAborted();
    if (!round) continue;
    const { findings, illUnits, badUnits } = round;
    const errors = describeFindings(findings, "error");
    if (errors.length === 0) {
      for (const warning of describeWarnings(findings, wereIll, waiting.complaint)) reporter.warn(warning);
      return checks;
    }
    for (const name of illUnits) wereIll.add(name);
    if (errors.join() !== reported) reporter.output(errors);
    reported = errors.join();
    if (hasTime()) continue;
    const quotes = await quoteUnits(badUnits, context);
    reporter.output(quotes.lines);
    throw unhealthy(errors, quotes, illUnits.length > 0 ? waiting.complaint : undefined, context);
  }
}

/** One round of all checks. `badUnits` are the ill ones, and those that the checks require and that are not active. */
export async function examine(
  checks: Checks,
  { excused, running, restarted }: Baseline,
  context: JobContext,
  deadlineMs: number,
  settle: boolean,
): Promise<{ findings: Finding[]; illUnits: string[]; badUnits: string[]; unitCount: number }> {
  const { env, system, harmlessTree: tree } = context;
  if (!system.hasSystemd)
    return { findings: await probe(checks, { env, deadlineMs, tree }), illUnits: [], badUnits: [], unitCount: 0 };
  const since = performance.now();
  const [probed, earlier] = await Promise.all([
    probe(checks, { env, deadlineMs, tree }),
    settle ? readRestarts(env) : undefined,
    settle && Bun.sleep(SETTLE_MS),
  ]);
  if (restarted && [...(earlier ?? [])].some(([name, unit]) => unit.restarts > 0 && !restarted.includes(name)))
    await Bun.sleep(RECOVERY_MS - (performance.now() - since));
  const rules = { running, ignored: checks.ignoredUnits };
  const units = await readUnits(env, running, checks.units);
  const judged = judgeUnits(units, checks.units, excused, earlier, rules);
  // The verdicts on the units that the checks require come first.
  const failing = (findings: Finding[]): string[] =>
    findings.flatMap(({ topic, level }) => (level === "error" ? topic : []));
  return {
    findings: [...judged, ...probed],
    illUnits: failing(judged.slice(checks.units.length)),
    badUnits: failing(judged),
    unitCount: units.size,
  };
}

export function checksOf(context: JobContext): Checks {
  return currentChecks(context.settings.stateDir).read() ?? context.checksAtLaunch;
}

export function describeFindings(findings: Finding[], wanted: Finding["level"]): string[] {
  return findings.filter(({ level }) => level === wanted).map(({ topic, message }) => `${topic}: ${message}`);
}

/** A switch that has failed for a unit that stays ill is reported as that failure, as the base protocol has it. */
function unhealthy(errors: string[], quotes: Quotes, complaint: Fault | undefined, { settings }: JobContext): Fault {
  const within = formatDuration(settings.healthTimeoutMs);
  const withheld =
    quotes.withheld.length > 0 ? ["With --journal-unit, the host would quote these units' journals here."] : [];
  const listed = [...errors.slice(0, 10), ...quotes.lines, ...withheld].join("\n");
  if (!complaint)
    return new Fault("health_check_failed", `The health checks did not pass within ${within}:\n${listed}`);
  // The rest of the switch's words is the status of its last failed unit, with its journal: noise beside a quote, or a leak.
  const said = complaint.message
    .split("\n")
    .filter((line, at) => quotes.lines.length + quotes.withheld.length === 0 || at === 0 || isVerdict(line));
  return new ActivationFault(complaint.code, `${said.join("\n")}\nStill so after ${within}:\n${listed}`);
}

function describeWarnings(findings: Finding[], wereIll: Set<string>, complaint: Fault | undefined): string[] {
  const recovered = [...wereIll].filter(
    (name) => !findings.some(({ topic, level }) => topic === name && level !== "ok"),
  );
  const warnings = [
    ...describeFindings(findings, "warning"),
    ...recovered.map((name) => `${name}: had failed, and has recovered`),
  ];
  return complaint && warnings.length === 0 ? ["a unit failed in the switch, and has recovered"] : warnings;
}
