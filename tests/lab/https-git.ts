// A git server over HTTPS, as a process of its own: TLS in front of `git http-backend`.
const [hostname, port, root, cert, key] = process.argv.slice(2);

Bun.serve({
  hostname,
  port: Number(port),
  tls: { cert: Bun.file(cert), key: Bun.file(key) },
  async fetch(request) {
    const { pathname, search } = new URL(request.url);
    const header = (name: string) => request.headers.get(name) ?? "";
    const backend = Bun.spawn(["git", "http-backend"], {
      stdin: await request.bytes(),
      env: {
        ...process.env,
        GIT_PROJECT_ROOT: root,
        GIT_HTTP_EXPORT_ALL: "1",
        GIT_PROTOCOL: header("git-protocol"),
        REQUEST_METHOD: request.method,
        PATH_INFO: pathname,
        QUERY_STRING: search.slice(1),
        CONTENT_TYPE: header("content-type"),
        HTTP_CONTENT_ENCODING: header("content-encoding"),
      },
    });
    const output = Buffer.from(await new Response(backend.stdout).arrayBuffer());
    const end = output.indexOf("\r\n\r\n");
    const lines = output.subarray(0, end).toString().split("\r\n");
    const headers = new Headers(lines.map((line) => line.split(/: (.*)/, 2) as [string, string]));
    return new Response(output.subarray(end + 4), {
      headers,
      status: Number.parseInt(headers.get("status") ?? "200", 10),
    });
  },
});
console.log("listening");
