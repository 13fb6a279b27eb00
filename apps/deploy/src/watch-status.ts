// status --watch: the same question again and again, over one connection.
import { setTimeout as sleep } from "node:timers/promises";
import { EXIT, fleetSettings, type Values } from "@homelab-deploy/command-line";
import {
  askForDeployReport,
  type DeployReport,
  Fleet,
  type HostStatus,
  isOutage,
  type ReachHosts,
  type Report,
  readDeployReport,
  readStatus,
  reportAsJson,
  reportOf,
  TipCache,
} from "@homelab-deploy/fleet";
import { Problem, succeeded } from "@homelab-deploy/protocol";
import { findRecord } from "./by-id.ts";
import type { Context } from "./command.ts";
import { type Board, openBoard, type Snapshot } from "./render/board.ts";
import { formatProblem } from "./render/messages.ts";
import { presentReport } from "./render/present.ts";
import { formatStatus, needsAttention } from "./render/status.ts";
import { formatResults, formatSummary } from "./render/summary.ts";
import { readSelection } from "./selection.ts";
import type { targetFlags } from "./with-target.ts";

type WatchValues = Values<typeof targetFlags>;
type StatusReport = Omit<Report, "hosts"> & { hosts: HostStatus[] };

const INTERVAL_MS = 2000;
/** These differ between two answers even where nothing has happened. */
const CLOCKS = ["age_ms", "duration_ms", "checked", "message"];

/** Shows the hosts until Ctrl-C. Only the first look can end it with an error: later ones show theirs, and go on. */
export async function watchHosts(values: WatchValues, context: Context): Promise<number> {
  const selection = readSelection(values, context, true);
  const [tips, seen] = [new TipCache(), new Set<string>()];
  let latest: Snapshot | undefined;
  await withBoard(values, context, async (board, reach) => {
    do {
      const report = await reach(selection, (target) => readStatus(target, tips)).catch((problem: unknown) => {
        if (!latest || !(problem instanceof Problem)) throw problem;
        return { ...reportOf([], { problem }), hosts: [] };
      });
      if (context.signal.aborted) return;
      if (!latest && report.problem && !isOutage(report)) throw report.problem;
      latest = snapshotOfHosts(withVanished(report, seen));
      board.update(latest);
    } while (await pause(context.signal));
  }).catch((error: unknown) => {
    if (!context.signal.aborted) throw error;
  });
  return EXIT.interrupted;
}

/** Shows a deploy until it has ended, and then exits as `status --job` does. */
export async function watchJob(values: WatchValues, job: string, context: Context): Promise<number> {
  const selection = readSelection(values, context, true);
  const last = await withBoard(values, context, async (board, reach) => {
    let deployReport: DeployReport;
    do {
      const stored = findRecord({ ...values, job }, context);
      deployReport = await (stored
        ? readDeployReport(stored, reach)
        : reach(selection, (target) => askForDeployReport(target, job)));
      // A report that Ctrl-C has cut short lacks the hosts that had not answered yet.
      context.signal.throwIfAborted();
      if (!deployReport.driven && deployReport.running.length === 0) break;
      board.update(snapshotOfJob(deployReport));
    } while (await pause(context.signal));
    return deployReport;
  });
  return presentReport(last, values, context);
}

async function withBoard<T>(
  values: WatchValues,
  { config, env, signal }: Context,
  work: (board: Board, reach: ReachHosts) => Promise<T>,
): Promise<T> {
  const settings = fleetSettings("hd-deploy", values, config, env);
  const board = openBoard(values.json);
  try {
    return await Fleet.use(settings, board.show, signal, (fleet) =>
      work(board, (selection, use) => fleet.select(selection, use)),
    );
  } finally {
    board.close();
  }
}

/** Says whether to go on. */
function pause(signal: AbortSignal): Promise<boolean> {
  return sleep(INTERVAL_MS, true, { signal }).catch(() => false);
}

/** A host that was first seen during the watch is not expected by discovery, and would only drop out of the table. */
function withVanished(report: StatusReport, seen: Set<string>): StatusReport {
  if (report.problem && isOutage(report)) return report;
  const named = new Set([...report.hosts, ...report.missing].map(({ hostname }) => hostname));
  const vanished = [...seen.difference(named)].map((hostname) => ({ hostname, reason: "no longer answers" }));
  for (const { hostname } of report.hosts) seen.add(hostname);
  return { ...report, ok: report.ok && vanished.length === 0, missing: [...report.missing, ...vanished] };
}

function snapshotOfHosts(report: StatusReport): Snapshot {
  const { hosts } = report;
  const table = (listed: HostStatus[]): string => (listed.some(succeeded) ? formatStatus(listed) : "");
  const troubles = [formatResults({ ...report, hosts: hosts.filter((host) => !succeeded(host)) }), problemOf(report)];
  const byUrgency = hosts.toSorted((a, b) => Number(needsAttention(b)) - Number(needsAttention(a)));
  const json = reportAsJson(report);
  return {
    text: () => paragraphs(table(hosts), ...troubles),
    urgentFirst: () => paragraphs(...troubles, table(byUrgency)),
    state: stateOf(json),
    json,
  };
}

function snapshotOfJob(deployReport: DeployReport): Snapshot {
  const json = reportAsJson(deployReport);
  const text = paragraphs(formatSummary(deployReport), problemOf(deployReport));
  return { text: () => text, state: stateOf([json, [...deployReport.phases]]), json };
}

function problemOf({ problem }: Pick<Report, "problem">): string {
  return problem ? formatProblem(problem.message, process.stdout) : "";
}

function paragraphs(...texts: string[]): string {
  return texts.filter(Boolean).join("\n\n");
}

function stateOf(value: object): string {
  return JSON.stringify(value, (key, each: unknown) => (CLOCKS.includes(key) ? undefined : each));
}
