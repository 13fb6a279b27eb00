import type { FleetEvent } from "@homelab-deploy/fleet";
import { cleanText } from "@homelab-deploy/protocol";
import { paint } from "./style.ts";

export function printProblem(message: string): void {
  process.stderr.write(`${paint("red", "✖", process.stderr)} ${cleanText(message).replaceAll("\n", "\n  ")}\n`);
}

export function formatWarning(message: string, stream: NodeJS.WriteStream): string {
  return `${paint("yellow", "!", stream)} ${cleanText(message).replaceAll("\n", "\n  ")}`;
}

export function printWarnings(event: FleetEvent): void {
  if (event.type === "warning") process.stderr.write(`${formatWarning(event.message, process.stderr)}\n`);
}
