import { BusProblem, errnoOf, formatDuration, messageOf } from "@homelab-deploy/protocol";
import { TimeoutError } from "@nats-io/transport-node";
import type { Endpoint, Transport } from "./transport/endpoint.ts";

export interface Failure {
  endpoint: Endpoint;
  error: unknown;
  /** What the port turned out to speak. */
  speaks?: Transport | undefined;
}

/** Words why no server could be reached, with the remedy for the likeliest cause. */
export function explainUnreachable(failures: Failure[], timeoutMs: number): BusProblem {
  const reasons = failures.map(({ error }) => reasonOf(error, timeoutMs));
  const places = failures.map(({ endpoint }, index) => `${endpoint.url} (${reasons[index]})`);
  const remedy = failures.map(transportRemedy).find(Boolean) ?? usualRemedy(reasons.join());
  return new BusProblem(`Cannot reach NATS at ${places.join(" or ")}.`, remedy, { cause: failures[0]?.error });
}

/** Whether nothing listens there, so that there is nothing more to find out. */
export function isAbsent(error: unknown): boolean {
  return (
    errnoOf(error) === "ENOTFOUND" ||
    /connection refused|Failed to connect|ECONNREFUSED|ENOTFOUND/.test(messageOf(error))
  );
}

function transportRemedy({ endpoint: { transport, host, port }, speaks }: Failure): string | undefined {
  if (speaks === undefined || speaks === transport) return undefined;
  const address = `${host.includes(":") ? `[${host}]` : host}:${port}`;
  switch (speaks) {
    case "tls-first":
      return transport === "nats"
        ? `${address} expects TLS before anything else: pass --tls-first.`
        : `${address} is not a WebSocket port, and expects TLS first: pass --nats-url tls://${address} and --tls-first.`;
    case "nats":
      return transport === "tls-first"
        ? `${address} greets before any TLS: leave out --tls-first, or set handshake_first on the server.`
        : `${address} is NATS's own port, not a WebSocket one: pass --nats-url nats://${address}.`;
    case "ws":
      return `${address} speaks HTTP without TLS: for a WebSocket, pass --nats-url ws://${address} and no --tls-* flag.`;
    case "wss":
      return `${address} speaks HTTPS: for a WebSocket, pass --nats-url wss://${address}.`;
  }
}

function usualRemedy(reasons: string): string {
  if (/\b101\b|upgrade/i.test(reasons))
    return "A web server answers there, but not with a WebSocket. Check the URL's path, and that the proxy passes the Upgrade header on to NATS's websocket port.";
  // A server that wants a client certificate just hangs up.
  return /tls|ssl|cert|closed|reset|ended/i.test(reasons)
    ? "Check that this is a NATS server, and --tls-ca, --tls-cert and --tls-key against its TLS settings."
    : "Check --nats-url, and that the server runs.";
}

function reasonOf(error: unknown, timeoutMs: number): string {
  if (error instanceof TimeoutError) return `no answer within the --connect-timeout of ${formatDuration(timeoutMs)}`;
  if (errnoOf(error) === "ENOTFOUND") return "no such host";
  if (!error || /EBADF|EPIPE/.test(messageOf(error))) return "the connection was closed";
  return messageOf(error);
}
