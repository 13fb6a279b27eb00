import {
  BusProblem,
  DeniedProblem,
  formatDuration,
  GETTING_PHASES,
  type Response,
  shortCommit,
  succeeded,
} from "@homelab-deploy/protocol";
import { byName } from "../hosts/by-name.ts";
import type { Wave } from "../rollout/waves.ts";

export type FleetEvent =
  | { type: "expected"; hostnames: string[] }
  /** The last response of a host is its final one. */
  | { type: "response"; response: Response }
  /** A host that is missing may still turn up while others are at work. */
  | { type: "missing"; hostname: string; reason: string }
  | { type: "warning"; message: string }
  | { type: "waves"; waves: Wave[]; id: string }
  /** A rollout's next step, such as "Wave 2 of 5". */
  | { type: "step"; title: string; hostnames: string[] }
  /** Where a host stands between a rollout's steps. */
  | { type: "standing"; hostname: string; standing: "built" | "skipped" };

export type Observer = (event: FleetEvent) => void;

export interface Absence {
  hostname: string;
  reason: string;
  /** It has given no sign of life at all, so it has no job whose result is unknown. */
  offline?: boolean | undefined;
  /** Why its absence is only a warning. */
  excused?: "optional" | "skip-offline" | undefined;
}

export function excuse(absence: Absence, skipOffline: boolean): Absence {
  return skipOffline && absence.offline ? { ...absence, excused: absence.excused ?? "skip-offline" } : absence;
}

export function describeAbsence({ reason, excused }: Absence): string {
  return excused === "optional" ? `${reason} (it is optional)` : reason;
}

/** How a request went. Every host is in exactly one of the four lists. */
export interface Report {
  ok: boolean;
  id: string | undefined;
  /** Final responses, by hostname. */
  hosts: Response[];
  missing: Absence[];
  /** Hosts that a rollout did not get to. */
  skipped: string[];
  /** Hosts that were still at work when the client stopped waiting. */
  running: string[];
  /** What went wrong beyond any one host. */
  problem: Error | undefined;
  /** Answers that were ignored, because they were not the word of the host that they named. */
  warnings?: string[];
}

/** The form that programs get, from the command line and from MCP alike. */
export function reportAsJson({
  ok,
  id,
  hosts,
  missing,
  skipped,
  running,
  problem,
  warnings,
}: Report): Record<string, unknown> {
  const away = missing.flatMap((each) =>
    each.excused === "optional" ? `${each.hostname} ${describeAbsence(each)}` : [],
  );
  const all = [...(warnings ?? []), ...away];
  return {
    ok,
    hosts,
    missing: missing.map(({ hostname }) => hostname),
    id,
    skipped: skipped.length > 0 ? skipped : undefined,
    running: running.length > 0 ? running : undefined,
    error: problem?.message,
    warnings: all.length > 0 ? all : undefined,
  };
}

/** Several reports on different hosts, as one. */
export function mergeReports(reports: Report[]): Report {
  const inOrder = <T extends { hostname: string }>(hosts: T[]): T[] =>
    hosts.sort((a, b) => byName(a.hostname, b.hostname));
  return {
    ok: reports.length > 0 && reports.every(({ ok }) => ok),
    id: reports[0]?.id,
    hosts: inOrder(reports.flatMap(({ hosts }) => hosts)),
    missing: inOrder(reports.flatMap(({ missing }) => missing)),
    skipped: reports.flatMap(({ skipped }) => skipped).sort(byName),
    running: reports.flatMap(({ running }) => running).sort(byName),
    problem: reports.find(({ problem }) => problem)?.problem,
    warnings: [...new Set(reports.flatMap(({ warnings = [] }) => warnings))],
  };
}

/** Like `mergeReports`, but `ok` is judged from the whole, so a part without any host does not spoil it. */
export function combineReports(reports: Report[]): Report {
  const merged = mergeReports(reports);
  return reportOf(merged.hosts, merged);
}

/** A report of these results. It is `ok` only if all have succeeded, and no host is unaccounted for. */
export function reportOf(hosts: Response[], more: Partial<Report> = {}): Report {
  const report: Omit<Report, "ok"> = {
    id: undefined,
    missing: [],
    skipped: [],
    running: [],
    problem: undefined,
    ...more,
    hosts,
  };
  const { missing, skipped, running, problem } = report;
  const complete = missing.every(({ excused }) => excused) && skipped.length + running.length === 0 && !problem;
  return { ...report, ok: complete && hosts.length > 0 && hosts.every(succeeded) };
}

/** Whether NATS was out of reach. Unlike a denial, that is worth a retry. */
export function isOutage({ problem }: Report): boolean {
  return problem instanceof BusProblem && !(problem instanceof DeniedProblem);
}

/** Such as "2 completed, 1 failed". */
export function summarise({ hosts, missing, skipped, running }: Report): string {
  const completed = hosts.filter(succeeded).length;
  const rejected = hosts.filter(({ status }) => status === "rejected").length;
  const counts = {
    completed,
    failed: hosts.length - completed - rejected,
    rejected,
    missing: missing.length,
    skipped: skipped.length,
    "still running": running.length,
  };
  const parts = Object.entries(counts).flatMap(([word, count]) => (count > 0 ? `${count} ${word}` : []));
  return parts.join(", ") || "no host answered";
}

/** The base protocol has one code for every step of nixos-rebuild, and the phase tells them apart. */
const FAILED_STEPS = new Map([
  ["plan", "dry activation"],
  ["activate", "activation"],
  ["verify", "activation"],
  ["commit", "boot setup"],
]);

/** An error code as a person should read it: `build_failed` after a build that has succeeded would mislead. */
export function describeError({ error, phase }: Pick<Response, "error" | "phase">): string | null {
  const step = error === "build_failed" ? FAILED_STEPS.get(phase ?? "") : undefined;
  return step ? `${step} failed` : error;
}

/** Whether a job has failed before it touched the host. A listener that names no phase leaves that open. */
export function failedHarmlessly({ status, phase, changed }: Response): boolean {
  return status === "failed" && changed === false && GETTING_PHASES.includes(phase ?? "");
}

/** What is worth saying of a result besides its message. */
export function factsOfResult(response: Response): string[] {
  const { status, commit, generation, message, phase, duration_ms, reboot_required } = response;
  if (status === "rejected") return [];
  const named = `generation ${generation}`;
  const facts = [
    phase && `in ${phase}`,
    response.rolled_back && "rolled back",
    commit && !message.includes(shortCommit(commit)) && `commit ${shortCommit(commit)}`,
    succeeded(response) && typeof generation === "number" && !message.includes(named) && named,
    duration_ms !== undefined && formatDuration(duration_ms),
    reboot_required && "reboot needed",
  ];
  return facts.filter((fact) => typeof fact === "string");
}
