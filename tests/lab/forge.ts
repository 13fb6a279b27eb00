import { connect, createServer } from "node:net";
import type { Lab } from "./lab.ts";

/** The lab's repository over HTTPS: git's smart protocol, and the tarballs that Nix asks forges for. */
export function serveForge(lab: Lab, tls: { cert: string; key: string }) {
  const git = (args: string[], input?: Uint8Array) =>
    Bun.spawnSync(["git", ...args], { cwd: lab.repo.bare, env: lab.env, stdin: input }).stdout;
  const server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    tls: { cert: Bun.file(tls.cert), key: Bun.file(tls.key) },
    async fetch(request) {
      const { pathname, search } = new URL(request.url);
      const commit = /[0-9a-f]{40}/.exec(pathname + search)?.[0];
      if (commit && /lab(\/|%2F)hosts/.test(pathname))
        return new Response(git(["archive", "--format=tar.gz", "--prefix=hosts/", commit]));
      const service = /^\/(?:lab\/hosts\.git|~lab\/hosts)\/(info\/refs|git-upload-pack)$/.exec(pathname)?.[1];
      if (!service) return new Response("", { status: 404 });
      const answer = (kind: string, body: Uint8Array) =>
        new Response(body, { headers: { "Content-Type": `application/x-git-upload-pack-${kind}` } });
      if (service === "info/refs") {
        const refs = git(["upload-pack", "--stateless-rpc", "--advertise-refs", "."]);
        return answer("advertisement", Buffer.concat([Buffer.from("001e# service=git-upload-pack\n0000"), refs]));
      }
      const body = await request.bytes();
      return answer(
        "result",
        git(
          ["upload-pack", "--stateless-rpc", "."],
          request.headers.has("content-encoding") ? Bun.gunzipSync(body) : body,
        ),
      );
    },
  });
  // Whatever destination a CONNECT names, it leads to the server above.
  const proxy = createServer((client) =>
    client
      .on("error", () => {})
      .once("data", () => {
        client.write("HTTP/1.1 200 OK\r\n\r\n");
        client.pipe(connect(server.port, "127.0.0.1").on("error", () => {})).pipe(client);
      }),
  );
  return {
    port: server.port,
    proxyUrl: new Promise<string>((resolve) =>
      proxy.listen(0, "127.0.0.1", () => resolve(`http://127.0.0.1:${proxy.address().port}`)),
    ),
    async [Symbol.asyncDispose]() {
      proxy.close();
      await server.stop(true);
    },
  };
}
