import { isIP } from "node:net";
import { type ConnectionOptions, connect, type TLSSocket } from "node:tls";
import type { Endpoint } from "./endpoint.ts";

/** Starts TLS at once. The certificate is checked against the name or address that was dialled. */
export function connectTls({ host, port }: Endpoint, options: ConnectionOptions): TLSSocket {
  // SNI cannot carry an address.
  const servername = isIP(host) ? undefined : host.replace(/\.$/, "");
  return connect({ host, port, servername, rejectUnauthorized: true, ...options });
}

/**
 * A TLS connection with as much of a WebSocket's interface as the NATS library uses. The library's own `handshakeFirst`
 * refuses a server that does not offer TLS itself, which is every server behind a proxy that ends it.
 */
export class TlsFirstSocket {
  onmessage: ((event: { data: Uint8Array }) => void) | null = null;
  onerror: ((event: { message: string }) => void) | null = null;
  onclose: ((event: { wasClean: boolean; reason: string }) => void) | null = null;
  private greeted = false;

  constructor(
    readonly url: string,
    private readonly socket: TLSSocket,
  ) {
    socket
      .setNoDelay(true)
      .once("data", () => {
        this.greeted = true;
      })
      .on("data", (data: Buffer) => this.onmessage?.({ data }))
      .on("error", (error: Error) => this.onerror?.(error))
      .on("close", () => {
        // Before the greeting the library heeds only errors, and would wait out its timeout.
        if (!this.greeted) this.onerror?.({ message: "the connection was closed" });
        this.onclose?.({ wasClean: true, reason: "" });
      });
  }

  get bufferedAmount(): number {
    return this.socket.writableLength;
  }

  send(data: ArrayBuffer): void {
    this.socket.write(new Uint8Array(data));
  }

  close(): void {
    this.socket.destroy();
  }
}
