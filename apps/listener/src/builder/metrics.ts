import { VERSION } from "@homelab-deploy/command-line";
import { family, gauge, type Sample } from "../metrics/format.ts";
import type { Builder } from "./builder.ts";
import type { Cache } from "./cache/open.ts";

export function renderMetrics({ queue, results, runner }: Builder, cache: Cache, connected: boolean): string {
  const counter = (name: string, help: string, value: number): string => family(name, "counter", help, [[{}, value]]);
  const byResult = Object.entries(results).map(([result, count]): Sample => [{ result }, count]);
  const waiting = queue.waiting().length;
  return [
    family("builder_info", "gauge", "The builder's version.", [[{ version: VERSION }, 1]]),
    family(
      "builder_builds_total",
      "counter",
      "Systems that hosts have asked for, since the builder started.",
      byResult,
    ),
    counter("builder_evaluations_total", "Evaluations, since the builder started.", runner.evaluations),
    counter("builder_served_bytes_total", "Bytes that the built-in cache has sent.", cache.bytesServed()),
    gauge("builder_builds_running", "Builds under way.", queue.builds.length - waiting),
    gauge("builder_builds_queued", "Builds that wait for their turn.", waiting),
    gauge("builder_nats_connected", "Whether the builder is connected to NATS.", connected),
  ].join("");
}
