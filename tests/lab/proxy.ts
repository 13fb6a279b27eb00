import { readFileSync } from "node:fs";
import { connect, createServer as createPlainServer, type Socket } from "node:net";
import { createServer } from "node:tls";
import type { Lab } from "./lab.ts";
import { freePort } from "./processes.ts";

/** Ends TLS in front of a plain port. With `path` it is a reverse proxy, which passes on only requests for that path. */
export async function startTlsProxy(lab: Lab, tls, upstream: number, { path = "" } = {}) {
  const [cert, key] = [tls.cert, tls.key].map((file) => readFileSync(file));
  const server = createServer({ cert, key }, (client) => {
    const pass = (first?: string) => {
      const back = connect(upstream, "127.0.0.1");
      if (first) back.write(first);
      back.on("error", () => {}).on("close", () => client.end());
      client.on("close", () => back.destroy());
      client.pipe(back).pipe(client);
    };
    client.on("error", () => {});
    lab.defer(() => client.destroy());
    if (!path) return pass();
    client.once("data", (head) => {
      if (`${head}`.startsWith(`GET ${path} `)) pass(`${head}`.replace(path, "/"));
      else client.end("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n");
    });
  });
  const port = await freePort();
  await new Promise<void>((resolve) => server.listen(port, "127.0.0.1", resolve));
  lab.defer(() => void server.close());
  return port;
}

/** A way to a port that can be cut. It counts the connections that it has passed on or refused, and the bytes that came back. */
export async function startBreakableProxy(lab: Lab, upstream: number) {
  const clients = new Set<Socket>();
  let isCut = false;
  const proxy = {
    port: await freePort(),
    passed: 0,
    refused: 0,
    bytesBack: 0,
    cut() {
      isCut = true;
      for (const client of clients) client.destroy();
    },
    mend() {
      isCut = false;
    },
  };
  const server = createPlainServer((client) => {
    client.on("error", () => {});
    proxy[isCut ? "refused" : "passed"]++;
    if (isCut) return void client.destroy();
    clients.add(client);
    const back = connect(upstream, "127.0.0.1");
    back.on("error", () => {}).on("close", () => client.end());
    back.on("data", ({ length }) => {
      proxy.bytesBack += length;
    });
    client.on("close", () => {
      clients.delete(client);
      back.destroy();
    });
    client.pipe(back).pipe(client);
  });
  await new Promise<void>((resolve) => server.listen(proxy.port, "127.0.0.1", resolve));
  lab.defer(() => {
    proxy.cut();
    server.close();
  });
  return proxy;
}

/** A way to NATS that holds back the server's PONGs once the client has sent `words`, until `release`. */
export async function startSlowPongProxy(lab: Lab, upstream: number, words: string) {
  const { promise: released, resolve: release } = Promise.withResolvers<void>();
  const server = createPlainServer((client) => {
    const back = connect(upstream, "127.0.0.1");
    let holding = false;
    for (const socket of [client, back]) lab.defer(() => socket.destroy());
    client.on("error", () => {}).on("close", () => back.destroy());
    client.on("data", (bytes) => {
      holding ||= bytes.includes(words);
      back.write(bytes);
    });
    back.on("error", () => {}).on("close", () => client.end());
    back.on("data", (bytes) => {
      for (const line of bytes.toString("latin1").split(/(?<=\r\n)/)) {
        if (holding && line === "PONG\r\n") void released.then(() => client.write(line));
        else client.write(line, "latin1");
      }
    });
  });
  const port = await freePort();
  await new Promise<void>((resolve) => server.listen(port, "127.0.0.1", resolve));
  lab.defer(() => void server.close());
  return { port, release };
}
