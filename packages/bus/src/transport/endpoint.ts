import type { BusSettings } from "@homelab-deploy/protocol";

/** What a port speaks first. `nats` covers TLS that starts after the server's greeting. */
export type Transport = "nats" | "tls-first" | "ws" | "wss";

/** One server, and how it is reached. */
export interface Endpoint {
  url: string;
  transport: Transport;
  host: string;
  port: number;
}

/** The contents of the --tls-* files. */
export interface Certificates {
  ca?: string;
  cert?: string;
  key?: string;
}

export function endpointOf(url: string, { tlsFirst }: BusSettings): Endpoint {
  const { protocol, hostname, port } = new URL(url.includes("://") ? url : `nats://${url}`);
  const host = hostname.replace(/^\[|\]$/g, "");
  if (protocol === "ws:") return { url, transport: "ws", host, port: Number(port || 80) };
  if (protocol === "wss:") return { url, transport: "wss", host, port: Number(port || 443) };
  return { url, transport: tlsFirst ? "tls-first" : "nats", host, port: Number(port || 4222) };
}
