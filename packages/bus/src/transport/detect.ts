import { connect, type Socket } from "node:net";
import type { Certificates, Endpoint, Transport } from "./endpoint.ts";
import { connectTls } from "./tls-socket.ts";

/** Finds out what a port speaks, only to word an error. It does not use the key, and never decides how to connect. */
export async function detectTransport(
  endpoint: Endpoint,
  certificates: Certificates | undefined,
  signal: AbortSignal,
): Promise<Transport | undefined> {
  const { host, port, transport } = endpoint;
  // The server's certificate matters only if we show it a client certificate.
  const tls = connectTls(endpoint, { ...certificates, rejectUnauthorized: certificates?.cert !== undefined });
  let shookHands = false;
  tls.once("secureConnect", () => {
    shookHands = true;
  });
  // TLS goes first, because an HTTPS server also answers a plain request in HTTP.
  const secure = await firstWords(tls, "secureConnect", signal);
  if (secure.startsWith("INFO ")) return "tls-first";
  if (secure.startsWith("HTTP/")) return "wss";
  const plain = signal.aborted ? "" : await firstWords(connect({ host, port }), "connect", signal);
  if (plain.startsWith("INFO ")) return "nats";
  // A server that hangs up after the handshake wants a client certificate.
  if (plain.startsWith("HTTP/")) return shookHands || plain.includes("HTTPS") ? "wss" : "ws";
  return shookHands && transport === "nats" ? "tls-first" : undefined;
}

/** NATS greets by itself, and a web server only once it is asked. */
function firstWords(socket: Socket, opened: string, signal: AbortSignal): Promise<string> {
  return new Promise((resolve) => {
    const end = (words: string = ""): void => {
      signal.removeEventListener("abort", giveUp);
      socket.destroy();
      resolve(words);
    };
    const giveUp = (): void => end();
    socket.once(opened, () => socket.write("GET / HTTP/1.0\r\n\r\n"));
    socket.once("data", (data: Buffer) => end(data.toString("latin1")));
    socket.on("error", giveUp).once("close", giveUp);
    signal.addEventListener("abort", giveUp);
    if (signal.aborted) giveUp();
  });
}
