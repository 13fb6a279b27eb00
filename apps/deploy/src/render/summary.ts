import { columnsOf, wrap } from "@homelab-deploy/command-line";
import {
  describeAbsence,
  describeError,
  factsOfResult,
  failedHarmlessly,
  type Report,
  summarise,
} from "@homelab-deploy/fleet";
import { formatDuration, type Response, succeeded } from "@homelab-deploy/protocol";
import { type Colour, paint } from "./style.ts";

/** With the phases of the hosts that are still at work, where those are known. */
type Results = Report & { phases?: Map<string, string> };

/** Each host's result, then the count. */
export function formatSummary(report: Results, elapsedMs?: number): string {
  const took = elapsedMs === undefined ? "" : ` in ${formatDuration(elapsedMs)}`;
  return `${formatResults(report)}\n\n${paint(report.ok ? "green" : "red", wrap(summarise(report) + took, columnsOf(process.stdout)))}`;
}

export function formatResults(report: Results, columns: number = columnsOf(process.stdout)): string {
  const names = [
    ...[...report.hosts, ...report.missing].map((host) => host.hostname),
    ...report.running,
    ...report.skipped,
  ];
  const nameWidth = Math.min(24, Math.max(0, ...names.map((name) => name.length)));
  const indent = " ".repeat(columns - nameWidth < 60 ? 4 : nameWidth + 4);

  // What a host says is always indented, so that it cannot pass for another host's line.
  const entry = (mark: string, colour: Colour, hostname: string, text: string): string =>
    wrap(text, columns, { lead: `${paint(colour, mark)} ${paint("bold", hostname.padEnd(nameWidth))}  `, indent });

  // Hosts that fail alike are explained once.
  const explained = new Map<string, string>();
  const results = report.hosts.map((host) => {
    const { hostname, error, status } = host;
    const [message, result] = [messageOf(host), describeError(host)];
    // A result in words has already named the phase.
    const facts = factsOfResult(result === error ? host : { ...host, phase: null }).join(", ");
    if (succeeded(host))
      return entry(
        "✔",
        "green",
        hostname,
        message.replace(/\n|$/, (end) => `${facts && ` (${facts})`}${end}`),
      );
    const twin = explained.get(message);
    if (!twin) explained.set(message, hostname);
    return entry(
      "✖",
      "red",
      hostname,
      `${result ?? status}${facts && ` (${facts})`}${twin ? `, like ${twin}` : `\n${message}`}`,
    );
  });
  return [
    ...results,
    ...report.missing.map((each) => entry("?", "yellow", each.hostname, `missing: ${describeAbsence(each)}`)),
    ...foldSkipped(report.skipped).map(([name, text]) => entry("-", "dim", name, text)),
    ...report.running.map((hostname) => entry("…", "cyan", hostname, describeRunning(report.phases?.get(hostname)))),
  ].join("\n");
}

function messageOf(host: Response): string {
  const { message, warnings = [] } = host;
  const reassures = failedHarmlessly(host) && !message.includes("Nothing has changed");
  return [
    message,
    ...(reassures ? ["Nothing has changed on this host."] : []),
    ...warnings.map((each) => `warning: ${each}`),
  ].join("\n");
}

function describeRunning(phase: string | undefined): string {
  return phase ? `still running (${phase})` : "still running";
}

/** A long list of hosts on which nothing happened would bury the failure. */
function foldSkipped(hostnames: string[]): [string, string][] {
  const [first, ...others] = hostnames;
  if (first === undefined || hostnames.length <= 10) return hostnames.map((hostname) => [hostname, "skipped"]);
  return [[first, `skipped, as are ${others.join(", ")}`]];
}
