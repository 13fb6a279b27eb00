import { columnsOf, wrap } from "@homelab-deploy/command-line";
import { describeError, type FleetEvent } from "@homelab-deploy/fleet";
import { isFinal, type Response } from "@homelab-deploy/protocol";
import { printWarnings } from "./messages.ts";
import type { View } from "./view.ts";

/** A host's lines of output. The bar keeps them apart from our own words. */
export function formatOutput(
  { hostname, lines = [] }: Pick<Response, "hostname" | "lines">,
  stream: NodeJS.WriteStream = process.stdout,
): string[] {
  const [bar, columns] = [`${hostname} | `, columnsOf(stream)];
  return lines.map((line) => wrap(line, columns, { lead: bar, indent: bar }));
}

/** One line per change, for pipes and CI logs. */
export class PlainView implements View {
  private readonly phases = new Map<string, string>();

  private printed = false;

  constructor(private readonly stream: NodeJS.WriteStream) {}

  show(event: FleetEvent): void {
    printWarnings(event);
    if (event.type === "waves") this.print([`== Rollout ${event.id}`]);
    if (event.type === "step")
      this.print([`== ${event.title}${event.hostnames.length > 0 ? `: ${event.hostnames.join(", ")}` : ""}`]);
    if (event.type === "standing") this.print([`${event.hostname}: ${event.standing}`]);
    if (event.type === "missing") this.print([`${event.hostname}: ${event.reason}`]);
    if (event.type === "response")
      this.print([...this.describe(event.response), ...formatOutput(event.response, this.stream)]);
  }

  close(): void {
    if (this.printed) this.stream.write("\n");
  }

  private describe(response: Response): string[] {
    const { hostname, status, error, phase, message } = response;
    if (isFinal(response)) return [`${hostname}: ${status}${error ? ` (${describeError(response)})` : ""}`];
    if (status === "started") return [`${hostname}: started: ${message.split("\n")[0]}`];
    if (!phase || phase === "resolve" || this.phases.get(hostname) === phase) return [];
    this.phases.set(hostname, phase);
    return [`${hostname}: ${phase}`];
  }

  private print(lines: string[]): void {
    this.printed ||= lines.length > 0;
    const fitted = lines.map((line) =>
      line.includes("\n") ? line : wrap(line, columnsOf(this.stream), { indent: "  " }),
    );
    if (lines.length > 0) this.stream.write(`${fitted.join("\n")}\n`);
  }
}
