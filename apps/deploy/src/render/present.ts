import { EXIT, exitStatusOf } from "@homelab-deploy/command-line";
import { type Observer, type Report, reportAsJson } from "@homelab-deploy/fleet";
import { succeeded } from "@homelab-deploy/protocol";
import type { Context } from "../command.ts";
import { printJson } from "./json.ts";
import { LiveView } from "./live.ts";
import { formatWarning, printProblem, printWarnings } from "./messages.ts";
import { PlainView } from "./plain.ts";
import { isTerminal } from "./style.ts";
import { formatResults, formatSummary } from "./summary.ts";
import type { View } from "./view.ts";

export interface Output {
  json: boolean;
  verbose?: boolean;
}

/** Shows a request as it runs and when it has ended, and returns the exit status. */
export async function present(
  output: Output,
  context: Context,
  work: (observer: Observer) => Promise<Report>,
): Promise<number> {
  const since = performance.now();
  const report = await watch(output, work);
  return conclude(report, output, context, () => formatSummary(report, performance.now() - since));
}

/** Shows a report that was not watched as it came about, and returns the exit status. */
export function presentReport(report: Report, output: Output, context: Context): number {
  return conclude(report, output, context, () => formatSummary(report));
}

/** Shows a request as it runs. */
export function watch<T>(output: Output, work: (observer: Observer) => Promise<T>): Promise<T> {
  const view = chooseView(output);
  return (async () => work((event) => view.show(event)))().finally(() => view.close());
}

/** Shows what the hosts that succeeded have answered, then the others, and returns the exit status. */
export function presentAnswers(report: Report, output: Output, context: Context, answers: () => string): number {
  const warnings = (): string =>
    report.hosts
      .filter(succeeded)
      .flatMap(({ hostname, warnings = [] }) =>
        warnings.map((each) => formatWarning(`${hostname}: ${each}`, process.stdout)),
      )
      .join("\n");
  const troubles = (): string => formatResults({ ...report, hosts: report.hosts.filter((host) => !succeeded(host)) });
  return conclude(report, output, context, () =>
    [report.hosts.some(succeeded) && answers(), warnings(), troubles()].filter(Boolean).join("\n\n"),
  );
}

function conclude(report: Report, { json }: Output, { signal }: Context, text: () => string): number {
  const shown =
    json || report.hosts.length + report.missing.length + report.skipped.length + report.running.length === 0
      ? ""
      : text();
  if (json) printJson(reportAsJson(report));
  if (shown) process.stdout.write(`${shown}\n`);
  if (report.problem) printProblem(report.problem.message);
  if (signal.aborted && !report.ok) {
    const where = report.running.length > 0 ? ` on ${report.running.join(", ")}` : "";
    printProblem(
      `Interrupted. Jobs that have started keep running${where}.${report.skipped.length > 0 ? " The same command carries the rollout on." : ""}\nhd-deploy logs --follow takes them up again.`,
    );
    return EXIT.interrupted;
  }
  return report.ok ? EXIT.ok : exitStatusOf(report.problem);
}

function chooseView({ json, verbose }: Output): View {
  if (json) return verbose ? new PlainView(process.stderr) : { show: printWarnings, close: () => {} };
  return isTerminal(process.stdout) ? new LiveView(process.stdout) : new PlainView(process.stdout);
}
