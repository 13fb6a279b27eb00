import { columnsOf, print, wrap } from "@homelab-deploy/command-line";
import type { FleetEvent } from "@homelab-deploy/fleet";
import { cleanText } from "@homelab-deploy/protocol";
import { paint } from "./style.ts";

export function printText(text: string): void {
  print(wrap(text, columnsOf(process.stdout)));
}

export function printProblem(message: string): void {
  print(formatProblem(message, process.stderr), process.stderr);
}

export function formatProblem(message: string, stream: NodeJS.WriteStream): string {
  return wrap(cleanText(message), columnsOf(stream), { lead: `${paint("red", "✖", stream)} ` });
}

export function formatWarning(message: string, stream: NodeJS.WriteStream): string {
  return wrap(cleanText(message), columnsOf(stream), { lead: `${paint("yellow", "!", stream)} ` });
}

export function printWarnings(event: FleetEvent): void {
  if (event.type === "warning") print(formatWarning(event.message, process.stderr), process.stderr);
}
