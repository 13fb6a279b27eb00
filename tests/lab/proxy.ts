import { readFileSync } from "node:fs";
import { connect } from "node:net";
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
