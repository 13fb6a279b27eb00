import {
  jobsOf,
  mergeReports,
  type Order,
  queryOrder,
  type Report,
  reportOf,
  type StoredRollout,
  selectionOfRecord,
} from "@homelab-deploy/fleet";
import { Problem, succeeded, UnitName, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { hostname, jobId, readingSelection, wholeNumber } from "../parameters.ts";
import { ownRecord } from "../records.ts";
import { answerResult, HOST_TEXT_BUDGET, quoteHost } from "../results.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS, type TieredCall } from "../tiered-tool.ts";
import { described, type Tool } from "../tool.ts";

const USUAL_LINES = 50;
const MAX_LINES = 200;
/** They share one budget of text. */
const MAX_HOSTS_SHOWN = 5;

type OrderFor = (job: string | undefined) => Order;

export function logsTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "logs",
    title: "Read a log",
    description:
      "Returns the end of the output of one host's latest job, or of the job with that id. A deploy's job_id alone gives its hosts' output, failed ones first. With hostname and unit, that service's journal.",
    annotations: READS,
    parameters: {
      hostname: v.optional(hostname),
      job_id: jobId,
      unit: v.optional(described(UnitName, "A systemd unit, such as nginx")),
      lines: wholeNumber(1, MAX_LINES, `How many lines; ${USUAL_LINES} unless given`),
    },
    async run({ hostname, job_id, unit, lines: tail = USUAL_LINES }, call) {
      if (unit && (job_id || !hostname)) throw new UsageProblem("unit goes with a hostname, and with no job_id.");
      const stored = ownRecord(job_id, settings, call);
      const orderFor: OrderFor = (job) =>
        queryOrder(unit ? { action: "journal", unit, tail } : { action: "log", job, tail });
      const report = await (stored && hostname === undefined
        ? readDeploy(stored, orderFor, call)
        : readJob(hostname, (stored && latestJobs(stored).get(hostname ?? "")) ?? job_id, orderFor, call));

      const shown = report.hosts.filter(succeeded).slice(0, MAX_HOSTS_SHOWN);
      const share = Math.floor(HOST_TEXT_BUDGET / shown.length);
      const hosts = shown.map(({ hostname, jobs: [job] = [], lines = [] }) => ({
        hostname,
        unit,
        job_id: job?.id,
        status: job?.status,
        ...lastLines(lines, share),
      }));
      const lines = hosts.flatMap((host) => [
        `${host.hostname}: ${unit ? `the journal of ${unit}` : `job ${host.job_id}, ${host.status}`}`,
        ...(host.left_out ? [`(${host.left_out} earlier lines do not fit.)`] : []),
        ...host.lines.flatMap(quoteHost),
      ]);
      const more = hosts.length === MAX_HOSTS_SHOWN ? " Give hostname for any other host's output." : "";
      const isCut = hosts.some(({ left_out }) => left_out) || tail === MAX_LINES;
      const hasEarlier = hosts.some((host) => host.lines.length === tail || host.left_out);
      const earlier = isCut
        ? "For earlier lines, ask the user to run hd-deploy logs."
        : `A larger lines, up to ${MAX_LINES}, shows earlier ones.`;
      return answerResult(report, hosts, lines, `${hasEarlier ? earlier : "That is all of it."}${more}`);
    },
  });
}

/** The last whole lines within a number of characters. */
function lastLines(all: string[], room: number): { lines: string[]; left_out: number | undefined } {
  let used = 0;
  const over = all.findLastIndex((line) => {
    used += line.length + 1;
    return used > room;
  });
  return { lines: all.slice(over + 1), left_out: over + 1 || undefined };
}

function latestJobs({ record }: StoredRollout): Map<string, string> {
  return new Map(jobsOf(record).map(({ hostname, job }) => [hostname, job]));
}

/** The hosts that have failed come first. */
function readDeploy(stored: StoredRollout, orderFor: OrderFor, call: TieredCall): Promise<Report> {
  const [{ record }, jobs] = [stored, latestJobs(stored)];
  if (jobs.size === 0) throw new Problem(`No host has a job of the deploy ${record.plan.id}.`);
  const hasFailed = (name: string): number =>
    Number(Object.values(record.attempts).some((attempts) => attempts.get(name)?.response?.error));
  const names = [...jobs.keys()].sort((a, b) => hasFailed(b) - hasFailed(a)).slice(0, MAX_HOSTS_SHOWN);
  return call.reach(selectionOfRecord(record, names), async (target) => {
    const reports = await Promise.all(names.map((name) => target.send(orderFor(jobs.get(name)), { only: [name] })));
    return withoutUnknownJob({ ...mergeReports(reports), hosts: reports.flatMap(({ hosts }) => hosts) });
  });
}

async function readJob(
  hostname: string | undefined,
  job: string | undefined,
  orderFor: OrderFor,
  call: TieredCall,
): Promise<Report> {
  if (hostname === undefined && !job)
    throw new UsageProblem("No host is given.", "Give hostname, or a deploy's job_id.");
  const selection = readingSelection({ hostname });
  return withoutUnknownJob(await call.reach(selection, (target) => target.send(orderFor(job))));
}

/** A host that does not have the job is no failure, unless that goes for all. */
function withoutUnknownJob(report: Report): Report {
  const hosts = report.hosts.filter(({ error }) => error !== "unknown_job");
  return hosts.length > 0 ? reportOf(hosts, report) : report;
}
