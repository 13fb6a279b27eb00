import { EXIT, exitStatusOf } from "@homelab-deploy/command-line";
import { type Observer, type Report, reportAsJson } from "@homelab-deploy/fleet";
import type { Context } from "../command.ts";
import { printJson } from "./json.ts";
import { LiveView } from "./live.ts";
import { printProblem, printWarnings } from "./messages.ts";
import { PlainView } from "./plain.ts";
import { isTerminal } from "./style.ts";
import { formatSummary } from "./summary.ts";
import type { View } from "./view.ts";

interface Output {
  json: boolean;
  verbose?: boolean;
}

/** Shows a request as it runs and when it has ended, and returns the exit status. */
export async function present(
  output: Output,
  { signal }: Context,
  work: (observer: Observer) => Promise<Report>,
): Promise<number> {
  const since = performance.now();
  const view = chooseView(output);
  const report = await work((event) => view.show(event)).finally(() => view.close());
  const interrupted = signal.aborted && !report.ok;

  if (output.json) printJson(reportAsJson(report));
  else if (report.hosts.length + report.missing.length + report.running.length > 0) {
    process.stdout.write(
      `${view instanceof PlainView ? "\n" : ""}${formatSummary(report, performance.now() - since)}\n`,
    );
  }
  if (report.problem) printProblem(report.problem.message);
  if (interrupted) {
    const where = report.running.length > 0 ? ` on ${report.running.join(", ")}` : "";
    printProblem(`Interrupted. Jobs that have started keep running${where}.`);
    return EXIT.interrupted;
  }
  return report.ok ? EXIT.ok : exitStatusOf(report.problem);
}

function chooseView({ json, verbose }: Output): View {
  if (json) return verbose ? new PlainView(process.stderr) : { show: printWarnings, close: () => {} };
  return isTerminal(process.stdout) ? new LiveView(process.stdout) : new PlainView(process.stdout);
}
