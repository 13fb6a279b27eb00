import { connect, type Socket } from "node:net";
import type { Endpoint, Transport } from "./endpoint.ts";
import { connectTls } from "./tls-socket.ts";

/** Finds out what a port speaks, to word an error. Nothing secret is sent, and no connection is ever made on its word. */
export async function detectTransport(endpoint: Endpoint, signal: AbortSignal): Promise<Transport | undefined> {
  const { host, port } = endpoint;
  // TLS goes first, because an HTTPS server also answers a plain request in HTTP.
  const secure = await firstWords(connectTls(endpoint, { rejectUnauthorized: false }), "secureConnect", signal);
  if (secure.startsWith("INFO ")) return "tls-first";
  if (secure.startsWith("HTTP/")) return "wss";
  if (signal.aborted) return undefined;
  const plain = await firstWords(connect({ host, port }), "connect", signal);
  if (plain.startsWith("INFO ")) return "nats";
  // An HTTPS server that wants a client certificate gets this far, and names itself in its refusal.
  if (plain.startsWith("HTTP/")) return /HTTPS/.test(plain) ? "wss" : "ws";
  return undefined;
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
