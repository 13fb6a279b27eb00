import { Fault, type Finding, formatDuration } from "@homelab-deploy/protocol";
import { type Checks, judgeUnits, probe, readUnits } from "@homelab-deploy/rebuild";
import { currentChecks } from "../../state/current-checks.ts";
import type { JobContext } from "../context.ts";

/** A service that crashes as it starts is "active" for a moment, so the units are looked at twice, this far apart. */
export const SETTLE_MS = 1000;
const RETRY_MS = 500;
/** So that the last round does not report its own lack of time as the cause. */
const LEAST_ROUND_MS = 1000;
const POLL_MS = 5;

/** Throws unless the host is healthy by its new checks, and can still be reached. */
export async function verify(excusedUnits: string[], context: JobContext): Promise<void> {
  context.reporter.phase("verify");
  const passed = await awaitHealth(excusedUnits, context, { settle: true });
  const confirmed = await awaitConfirmation(context);
  // The new listener had not yet started when the checks were read, and brings other ones.
  if (!Bun.deepEquals(passed, confirmed))
    await awaitHealth(excusedUnits, context, { settle: false, checks: confirmed });
}

/** Retries the checks until all pass in one round, and returns those that did. */
export async function awaitHealth(
  excusedUnits: string[],
  context: JobContext,
  options: { settle: boolean; checks?: Checks; signal?: AbortSignal },
): Promise<Checks> {
  const { healthTimeoutMs } = context.settings;
  const deadline = performance.now() + healthTimeoutMs;
  for (let reported = ""; ; await Bun.sleep(RETRY_MS)) {
    const checks = options.checks ?? checksOf(context);
    const findings = await examine(
      checks,
      excusedUnits,
      context,
      Math.max(LEAST_ROUND_MS, deadline - performance.now()),
      options.settle,
    );
    options.signal?.throwIfAborted();
    const errors = describeFindings(findings, "error");
    if (errors.length === 0) {
      for (const warning of describeFindings(findings, "warning")) context.reporter.warn(warning);
      return checks;
    }
    if (errors.join() !== reported) context.reporter.output(errors);
    reported = errors.join();
    if (performance.now() + RETRY_MS >= deadline) {
      throw new Fault(
        "health_check_failed",
        [`The health checks did not pass within ${formatDuration(healthTimeoutMs)}:`, ...errors.slice(0, 10)].join(
          "\n",
        ),
      );
    }
  }
}

/** One round of all checks. */
export async function examine(
  checks: Checks,
  excusedUnits: string[],
  context: JobContext,
  deadlineMs: number,
  settle: boolean,
): Promise<Finding[]> {
  const { env, system, harmlessTree: tree } = context;
  if (!system.hasSystemd) return probe(checks, { env, deadlineMs, tree });
  const earlier = settle ? await readUnits(env) : undefined;
  const [probed] = await Promise.all([probe(checks, { env, deadlineMs, tree }), settle && Bun.sleep(SETTLE_MS)]);
  return [...judgeUnits(await readUnits(env), checks.units, excusedUnits, earlier), ...probed];
}

export function checksOf(context: JobContext): Checks {
  return currentChecks(context.settings.stateDir).read() ?? context.checksAtLaunch;
}

export function describeFindings(findings: Finding[], wanted: Finding["level"]): string[] {
  return findings.filter(({ level }) => level === wanted).map(({ topic, message }) => `${topic}: ${message}`);
}

/** The challenge is made only now, so that no earlier connection can answer it. Returns the answering listener's checks. */
async function awaitConfirmation({ job: { dir }, settings }: JobContext): Promise<Checks> {
  const nonce = crypto.randomUUID();
  dir.releaseReserve();
  dir.challenge.write({ nonce });
  let problem = "No listener is running.";
  for (
    const since = performance.now();
    performance.now() - since < settings.confirmTimeoutMs;
    await Bun.sleep(POLL_MS)
  ) {
    const answer = dir.confirmation.read();
    if (answer?.nonce !== nonce) continue;
    if (answer.problem === null) return answer.checks;
    problem = answer.problem;
  }
  dir.challenge.remove();
  throw new Fault(
    "connection_lost",
    `The host could not open a new NATS connection within ${formatDuration(settings.confirmTimeoutMs)}:\n${problem}`,
  );
}
