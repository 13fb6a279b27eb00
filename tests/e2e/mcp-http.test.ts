import { expect, test } from "bun:test";
import { join } from "node:path";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { makeCertificates } from "../lab/certificates.ts";
import { Lab } from "../lab/lab.ts";
import { installTool, NO_NPM } from "../lab/npm-tool.ts";
import { binary, Process, run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";

const TOKEN = "a-token-for-assistants-0123";
const AUTHORISED = { Authorization: `Bearer ${TOKEN}` };
const INITIALISE = {
  id: 1,
  method: "initialize",
  params: { protocolVersion: "2025-06-18", capabilities: {}, clientInfo: { name: "raw", version: "1" } },
};

function launch(lab, args) {
  return new Process([binary("hd-mcp"), "--transport", "http", "--nkey-file", lab.nats.key("mcp"), ...args], {
    env: lab.clientEnv,
  });
}

async function serve(lab, ...args) {
  const server = launch(lab, ["--http-address", "0", "--token-file", lab.write("token", TOKEN), ...args]);
  await server.prints("event=serving");
  const url = /url=(\S+)/.exec(server.stderr)[1];
  const post = (message, headers = {}) =>
    fetch(url, {
      method: "POST",
      body: typeof message === "string" ? message : JSON.stringify({ jsonrpc: "2.0", ...message }),
      headers: {
        ...AUTHORISED,
        "Content-Type": "application/json",
        Accept: "application/json, text/event-stream",
        ...headers,
      },
      keepalive: false,
    });
  const begin = async () => ({ "Mcp-Session-Id": (await post(INITIALISE)).headers.get("mcp-session-id") });
  const connect = async () => {
    const client = new Client({ name: "lab", version: "1" });
    lab.defer(() => client.close());
    await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers: AUTHORISED } }));
    return client;
  };
  return { url, post, begin, connect };
}

test("the SDK's client deploys over HTTPS, with progress", async () => {
  await using lab = await Lab.start();
  const tls = await makeCertificates(lab);
  const { url } = await serve(lab, "--http-cert", tls.cert, "--http-key", tls.key);
  const client = new Client({ name: "lab", version: "1" });
  const trusting = (input, init) => fetch(input, { ...init, tls: { ca: Bun.file(tls.ca) } });
  await client.connect(
    new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers: AUTHORISED }, fetch: trusting }),
  );
  lab.defer(() => client.close());
  await lab.repo.commit({ note: "new" });
  const progress = [];
  const result = await client.callTool({ name: "deploy", arguments: { all: true } }, undefined, {
    onprogress: ({ message }) => progress.push(message),
  });
  expect([url.split(":")[0], result.structuredContent.ok, lab.hosts.web1.notes.running]).toEqual([
    "https",
    true,
    "new",
  ]);
  expect(progress).toContain("web1: completed");
});

test("a bad request gets its 4xx with a reason, and starts nothing", async () => {
  await using lab = await Lab.start();
  const { url, post, begin } = await serve(
    lab,
    "--allowed-origins",
    "https://chat.example.com:443",
    "--allowed-hosts",
    "mcp.example.com",
  );
  const session = await begin();
  const deploy = { id: 2, method: "tools/call", params: { name: "deploy", arguments: { all: true } } };
  const cases = [
    [401, deploy, { ...session, Authorization: "" }],
    [401, deploy, { ...session, Authorization: `Bearer ${TOKEN}x` }],
    [403, deploy, { ...session, Origin: "https://evil.example.com" }],
    [403, deploy, { ...session, Origin: "null" }],
    [403, deploy, { ...session, Host: "evil.example.com" }],
    [400, deploy, {}],
    [400, { ...INITIALISE, id: undefined }, {}],
    [404, deploy, { "Mcp-Session-Id": "made-up" }],
    [400, "{", session],
    [415, deploy, { ...session, "Content-Type": "text/plain" }],
    [413, { ...deploy, padding: "x".repeat(1_000_000) }, session],
  ];
  for (const [index, [status, ...request]] of cases.entries()) {
    const response = await post(...request);
    expect([index, response.status, Boolean((await response.json()).error)]).toEqual([index, status, true]);
  }
  expect((await fetch(url, { method: "PUT", headers: AUTHORISED })).status).toBe(405);
  expect(lab.hosts.web1.jobDirs).toEqual([]);
  const allowed = await post(
    { id: 3, method: "tools/list" },
    { ...session, Origin: "https://chat.example.com", Host: "mcp.example.com:443" },
  );
  expect([allowed.status, allowed.headers.get("access-control-allow-origin")]).toEqual([
    200,
    "https://chat.example.com",
  ]);
});

test("a busy session is kept, and kept alive; an idle one makes room, and comes back until its client ends it", async () => {
  await using lab = await Lab.start();
  const { url, post, begin, connect } = await serve(lab, "--max-sessions", "1", "--session-timeout", "3s");
  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  const session = await begin();
  const response = await post(
    { id: 2, method: "tools/call", params: { name: "deploy", arguments: { all: true } } },
    session,
  );
  let stream = "";
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
    stream += text;
    if (gate.isReached && /^:/m.test(stream) && !stream.includes("result")) {
      expect((await post(INITIALISE)).status).toBe(429);
      gate.open();
    }
  }
  expect(stream).toMatch(/^:[\s\S]*"ok":true/m);
  await until(async () => (await post(INITIALISE)).ok);
  expect(await (await post({ id: 3, method: "tools/list" }, session)).text()).toContain("deploy_status");
  expect(
    (await fetch(url, { method: "DELETE", headers: { ...session, Authorization: `Bearer ${TOKEN}` } })).status,
  ).toBe(200);
  expect((await post({ id: 4, method: "tools/list" }, session)).status).toBe(404);

  const clients = [];
  for (let n = 0; n < 3; n++) clients.push(await connect());
  await clients[1].close();
  for (const client of [clients[0], clients[2]]) expect((await client.listTools()).tools.length).toBeGreaterThan(0);
});

test("it needs a token off loopback and with --enable-admin", async () => {
  await using lab = await Lab.start({});
  for (const args of [
    ["--http-address", "0.0.0.0:0"],
    ["--http-address", "0", "--enable-admin", "--admin-nkey-file", lab.nats.key("admin")],
  ]) {
    const done = await launch(lab, args).exited;
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining("needs a bearer token")]);
  }
  const junk = lab.write("junk", "no certificate");
  expect((await launch(lab, ["--http-address", "0", "--http-cert", junk, "--http-key", junk]).exited).stderr).toContain(
    "must be PEM",
  );
  await launch(lab, ["--http-address", "0"]).prints("url=http://127.0.0.1:");
});

describeUnless(NO_NPM, "the MCP Inspector's CLI", () => {
  test("lists the tools and deploys", async () => {
    const cli = join(
      await installTool("inspector", "@modelcontextprotocol/inspector-cli@1.0.5"),
      "@modelcontextprotocol/inspector-cli/build",
    );
    await using lab = await Lab.start();
    const { url } = await serve(lab);
    const inspect = async (...args) =>
      JSON.parse(
        await run(
          [
            "node",
            "index.js",
            url,
            "--transport",
            "http",
            "--header",
            `Authorization: Bearer ${TOKEN}`,
            "--method",
            ...args,
          ],
          { cwd: cli, env: lab.env },
        ),
      );
    expect((await inspect("tools/list")).tools.map(({ name }) => name)).toContain("deploy");
    expect(
      (await inspect("tools/call", "--tool-name", "deploy", "--tool-arg", "hostname=web1")).structuredContent.ok,
    ).toBe(true);
  });
});
