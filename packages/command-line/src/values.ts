import { homedir } from "node:os";
import { resolve } from "node:path";
import { type HttpAddress, LabelKey, type Labels, LabelValue, quote, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const DURATION_PART = /(\d+(?:\.\d+)?)\s*(ms|[smhd])?\s*/g;
// Timers overflow at 24.8 days.
const LONGEST_MS = 24 * 86_400_000;
const NATS_PORTS: Record<string, number> = { "nats:": 4222, "tls:": 4222, "ws:": 80, "wss:": 443 };

export const AnyText = v.pipe(v.string(), v.nonEmpty("must not be empty."));

/** `90`, `90s`, `5m` or `1h30m`, in milliseconds. */
export const LongDuration = v.pipe(
  v.string(),
  v.trim(),
  v.toLowerCase(),
  v.regex(/^(\d+(\.\d+)?|(\d+(\.\d+)?\s*(ms|[smhd])\s*)+)$/, "must be a duration such as 90, 90s, 5m or 1h."),
  v.transform((text) =>
    Math.round(
      [...text.matchAll(DURATION_PART)].reduce((sum, [, n, unit]) => sum + Number(n) * (UNIT_MS[unit ?? "s"] ?? 0), 0),
    ),
  ),
  v.minValue(1, "must be more than zero."),
  v.maxValue(3650 * 86_400_000, "must be at most ten years."),
);

/** A duration that a timer can hold. */
export const Duration = v.pipe(LongDuration, v.maxValue(LONGEST_MS, "must be at most 24 days."));

export const PositiveInteger = v.pipe(
  v.string(),
  v.trim(),
  v.regex(/^[1-9]\d{0,8}$/, "must be a whole number above zero."),
  v.transform(Number),
);

export const Label = v.pipe(
  v.string(),
  v.includes("=", "must be KEY=VALUE."),
  v.transform((text) => [text.slice(0, text.indexOf("=")), text.slice(text.indexOf("=") + 1)]),
  v.tuple([LabelKey, LabelValue]),
);

/** One URL or a comma list. The scheme and port may be left out, and a WebSocket may have a path. */
export const NatsUrls = v.pipe(
  v.string(),
  v.transform((text) => text.split(",").map((url) => url.trim())),
  v.check((urls) => !urls.some((url) => url.includes("@")), "must not hold a user or password: the key signs in."),
  v.transform((urls) => urls.filter(Boolean).map(normaliseNatsUrl)),
  v.array(
    v.string(
      "must be a URL such as nats://nats.example.com:4222 (or tls://…, wss://…, ws://…), or a comma list of them.",
    ),
  ),
  v.nonEmpty("must name a server."),
);

/** `HOST:PORT`. A port alone is on loopback. */
export const Address = v.pipe(
  v.string(),
  v.trim(),
  v.regex(/^(([\w.-]*|\[[\da-f:.]+\]):)?\d{1,5}$/i, "must be HOST:PORT, such as 127.0.0.1:9100."),
  v.transform(
    (text): HttpAddress => ({
      host: text.replace(/:?\d+$/, "").replace(/[[\]]/g, "") || "127.0.0.1",
      port: Number(/\d+$/.exec(text)?.[0]),
    }),
  ),
  v.check(({ port }) => port < 65_536, "must have a port below 65536."),
);

export function toLabels(pairs: readonly (readonly [string, string])[]): Labels {
  const labels = Object.fromEntries(pairs);
  const clash = pairs.find(([key, value]) => labels[key] !== value);
  if (clash) throw new UsageProblem(`--label gives ${quote(clash[0])} two values.`, "A label has one value: keep one.");
  return labels;
}

export function expandPath(path: string, base: string = "."): string {
  return resolve(
    base,
    path.trim().replace(/^~(?=\/|$)/, () => homedir()),
  );
}

function normaliseNatsUrl(text: string): string | undefined {
  const url = URL.parse(text.includes("://") ? text : `nats://${text}`);
  const defaultPort = url && NATS_PORTS[url.protocol];
  if (!url?.hostname || !defaultPort || url.search || url.hash) return undefined;
  const path = url.pathname.length > 1 ? url.pathname : "";
  if (path && !url.protocol.startsWith("ws")) return undefined;
  return `${url.protocol}//${url.hostname.toLowerCase()}:${url.port || defaultPort}${path}`;
}
