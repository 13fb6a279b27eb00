import { describeAbsence, factsOfResult, type Report, summarise } from "@homelab-deploy/fleet";
import { formatDuration, succeeded } from "@homelab-deploy/protocol";
import { type Colour, isTerminal, paint, wrap } from "./style.ts";

/** Each host's result, then the count. */
export function formatSummary(report: Report, elapsedMs?: number): string {
  const took = elapsedMs === undefined ? "" : ` in ${formatDuration(elapsedMs)}`;
  return `${formatResults(report)}\n\n${paint(report.ok ? "green" : "red", summarise(report) + took)}`;
}

export function formatResults(report: Report): string {
  const names = [
    ...[...report.hosts, ...report.missing].map((host) => host.hostname),
    ...report.running,
    ...report.skipped,
  ];
  const nameWidth = Math.min(24, Math.max(0, ...names.map((name) => name.length)));
  const columns = (isTerminal(process.stdout) && process.stdout.columns) || Infinity;
  const indent = columns - nameWidth < 60 ? 4 : nameWidth + 4;

  // What a host says is always indented, so that it cannot pass for another host's line.
  const entry = (mark: string, colour: Colour, hostname: string, text: string): string => {
    const [first, ...rest] = text.split("\n");
    const room = columns - Math.max(nameWidth, hostname.length) - 4;
    const [head, ...overflow] = room < 20 ? ["", first ?? ""] : wrap(first ?? "", room);
    const tail = [...(overflow.length > 0 ? [overflow.join(" ")] : []), ...rest].flatMap((line) =>
      wrap(line, Math.max(10, columns - indent)),
    );
    return [
      `${paint(colour, mark)} ${paint("bold", hostname.padEnd(nameWidth))}  ${head}`,
      ...tail.map((line) => " ".repeat(indent) + line),
    ].join("\n");
  };

  // Hosts that fail alike are explained once.
  const explained = new Map<string, string>();
  const results = report.hosts.map((host) => {
    const { hostname, error, status, warnings = [] } = host;
    const message = [host.message, ...warnings.map((warning) => `warning: ${warning}`)].join("\n");
    const facts = factsOfResult(host).join(", ");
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
      `${error ?? status}${facts && ` (${facts})`}${twin ? `, like ${twin}` : `\n${message}`}`,
    );
  });
  return [
    ...results,
    ...report.missing.map((each) => entry("?", "yellow", each.hostname, `missing: ${describeAbsence(each)}`)),
    ...foldSkipped(report.skipped).map(([name, text]) => entry("-", "dim", name, text)),
    ...report.running.map((hostname) => entry("…", "cyan", hostname, "still running")),
  ].join("\n");
}

/** A long list of hosts on which nothing happened would bury the failure. */
function foldSkipped(hostnames: string[]): [string, string][] {
  const [first, ...others] = hostnames;
  if (first === undefined || hostnames.length <= 10) return hostnames.map((hostname) => [hostname, "skipped"]);
  return [[first, `skipped, as are ${others.join(", ")}`]];
}
