import {
  ConnectionError,
  type ConnectionOptions,
  connect,
  type NatsConnection,
  wsconnect,
} from "@nats-io/transport-node";
import type { Certificates, Endpoint } from "./endpoint.ts";

/** Opens a NATS connection over the endpoint's transport. With certificates, TLS is a must. */
export async function openEndpoint(
  endpoint: Endpoint,
  certificates: Certificates | undefined,
  options: ConnectionOptions,
): Promise<NatsConnection> {
  const { url, transport } = endpoint;
  if (transport === "nats")
    return connect({ ...options, servers: url, tls: certificates ?? (url.startsWith("tls:") ? {} : undefined) });
  // The library reports any failure of such a socket as a closed connection.
  let socketError: Error | undefined;
  const wsFactory = async (): Promise<{ socket: WebSocket; encrypted: boolean }> => ({
    socket: await openSocket(endpoint, certificates ?? {}, (error) => {
      socketError ??= error;
    }),
    encrypted: transport !== "ws",
  });
  return wsconnect({ ...options, servers: url, wsFactory }).catch((error: unknown) => {
    throw error instanceof ConnectionError ? (socketError ?? error) : error;
  });
}

async function openSocket(
  endpoint: Endpoint,
  certificates: Certificates,
  onError: (error: Error) => void,
): Promise<WebSocket> {
  if (endpoint.transport === "tls-first") {
    const { connectTls, TlsFirstSocket } = await import("./tls-socket.ts");
    const socket = connectTls(endpoint, certificates).on("error", onError);
    return new TlsFirstSocket(endpoint.url, socket) as unknown as WebSocket;
  }
  const socket = new WebSocket(endpoint.url, { tls: { ...certificates, rejectUnauthorized: true } });
  socket.addEventListener("error", (event) =>
    onError(new Error((event as ErrorEvent).message.replace(/^WebSocket connection to '.*' failed: /, ""))),
  );
  return socket;
}
