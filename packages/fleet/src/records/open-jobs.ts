import { type Response, succeeded } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import type { Absence } from "../exchange/report.ts";
import { jobAsResponse } from "../queries/job-log.ts";
import type { Step } from "../rollout/scheduler.ts";
import { NO_SELECTION, type Selection } from "../routing/selection.ts";
import type { Target } from "../routing/target.ts";
import type { RolloutRecord } from "./record.ts";

/** A host keeps no history of its health checks. */
export const KEPT_STEPS = ["build", "activate", "undo"] as const;
const ANSWER_WAIT_MS = 5000;

/** Finds the selected hosts, and stays connected to them while `work` runs. */
export type ReachHosts = <T>(selection: Selection, work: (target: Target) => Promise<T>) => Promise<T>;

/** A job that was sent, and whose end only its host knows. */
export interface OpenJob {
  step: Step;
  job: string;
  hostname: string;
}

/** The record's hosts, or some of them, on the subjects on which it has asked them. */
export function selectionOf(record: RolloutRecord, hostnames: Iterable<string> = record.hosts.keys()): Selection {
  const pairs = [...hostnames].flatMap((name): [string, string][] => {
    const subject = record.hosts.get(name)?.subject;
    return subject === undefined ? [] : [[name, subject]];
  });
  return { ...NO_SELECTION, earlier: new Map(pairs) };
}

/** The jobs whose end is not in the record. That includes a timeout, because the activation may have ended since. */
export function openJobs(record: RolloutRecord): OpenJob[] {
  return KEPT_STEPS.flatMap((step) =>
    [...record.attempts[step]].flatMap(([hostname, { job, response, undelivered }]) => {
      const isOpen = !undelivered && (!response || response.error === "timeout");
      return job && isOpen && record.hosts.get(hostname)?.subject ? { step, job, hostname } : [];
    }),
  );
}

/** What the hosts could not add to the record. */
export interface OpenJobStatus {
  /** By hostname, the phase of a job that is still at work. */
  running: Map<string, string>;
  /** Hosts that have not answered, or cannot tell. */
  silent: (OpenJob & { absence: Absence })[];
  problem: Error | undefined;
}

/** Asks the hosts' journals how the open jobs have ended, and adds that to the record. */
export async function askHosts(target: Target, record: RolloutRecord, open: OpenJob[]): Promise<OpenJobStatus> {
  const status: OpenJobStatus = { running: new Map(), silent: [], problem: undefined };
  const ask = async (group: OpenJob[]): Promise<void> => {
    const [{ step, job }] = group as [OpenJob];
    const only = group.map(({ hostname }) => hostname);
    const order = queryOrder({ action: "history", job }, ANSWER_WAIT_MS);
    const { hosts, missing, problem } = await target.send(order, { only, observer: () => {} });
    const [ended, undelivered]: [Response[], string[]] = [[], []];
    for (const answer of hosts) {
      const { hostname, jobs: [found] = [], warnings, proven } = answer;
      if (!succeeded(answer) && answer.error !== "unknown_job")
        missing.push({ hostname, reason: `cannot say how its job has ended (${answer.error})` });
      // A host answers with a rollout's build where it has no other job by that id.
      else if (found?.id !== job) undelivered.push(hostname);
      else if (found.status === "running") status.running.set(hostname, found.phase ?? "");
      else ended.push({ ...jobAsResponse(hostname, found), warnings, proven });
    }
    record.answered(step, { hosts: ended, missing: [] });
    if (undelivered.length > 0) record.add({ type: "undelivered", step, hostnames: undelivered });
    for (const absence of missing) status.silent.push({ step, job, hostname: absence.hostname, absence });
    status.problem ??= problem;
  };
  await Promise.all([...Map.groupBy(open, ({ job }) => job).values()].map(ask));
  return status;
}

/** Records silent hosts as missing, unless the record already has a result or an absence for them. */
export function noteSilent(record: RolloutRecord, silent: OpenJobStatus["silent"]): void {
  for (const [step, group] of Map.groupBy(silent, (each) => each.step)) {
    const missing = group.flatMap(({ hostname, absence }) => {
      const { response, absence: earlier } = record.attempts[step].get(hostname) ?? {};
      if (response || earlier) return [];
      // It may have fallen silent in its activation, so not even an optional host is excused.
      const excused = step === "build" ? absence.excused : undefined;
      return { hostname, reason: `${absence.reason}; its result is unknown`, excused };
    });
    record.answered(step, { hosts: [], missing });
  }
}
