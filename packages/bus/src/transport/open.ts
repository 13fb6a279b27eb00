import { type ConnectionOptions, connect, type NatsConnection, wsconnect } from "@nats-io/transport-node";
import type { Certificates, Endpoint } from "./endpoint.ts";

/** Opens a NATS connection over the endpoint's transport. With certificates, TLS is a must. */
export function openEndpoint(
  endpoint: Endpoint,
  certificates: Certificates | undefined,
  options: ConnectionOptions,
): Promise<NatsConnection> {
  const { url, transport } = endpoint;
  if (transport === "nats")
    return connect({ ...options, servers: url, tls: certificates ?? (url.startsWith("tls:") ? {} : undefined) });
  const wsFactory = async (): Promise<{ socket: WebSocket; encrypted: boolean }> => ({
    socket: await openSocket(endpoint, certificates ?? {}),
    encrypted: transport !== "ws",
  });
  return wsconnect({ ...options, servers: url, wsFactory });
}

async function openSocket(endpoint: Endpoint, certificates: Certificates): Promise<WebSocket> {
  if (endpoint.transport !== "tls-first")
    return new WebSocket(endpoint.url, { tls: { ...certificates, rejectUnauthorized: true } });
  const { TlsFirstSocket } = await import("./tls-socket.ts");
  return new TlsFirstSocket(endpoint, certificates) as unknown as WebSocket;
}
