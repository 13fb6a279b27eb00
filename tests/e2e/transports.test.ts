import { expect, test } from "bun:test";
import { makeCertificates } from "../lab/certificates.ts";
import { Lab } from "../lab/lab.ts";
import { freePort } from "../lab/processes.ts";
import { startTlsProxy } from "../lab/proxy.ts";
import { describeUnless } from "../lab/skip.ts";

const IMAGE = process.env.TEST_HOST_IMAGE;
const argsOf = (flags) =>
  Object.entries(flags).flatMap(([name, value]) => (value === true ? [`--${name}`] : [`--${name}`, value]));
const tlsBlock = (tls, more = "") =>
  `tls { cert_file: "${tls.cert}", key_file: "${tls.key}", ca_file: "${tls.ca}", timeout: 20, ${more} }`;

/** A new commit, so that the job also has to prove a new connection. */
async function expectDeploy(lab, flags) {
  const host = lab.hosts.web1;
  await host.start(flags);
  await lab.repo.commit();
  const { status, changed, message } = await lab.deploy("web1", ...argsOf(flags));
  expect([flags, status, changed, message]).toEqual([flags, "completed", true, expect.any(String)]);
  await host.listener.stop();
}

/** Side by side, because some end only with the timeout. */
async function expectErrors(lab, cases) {
  const check = async ([flags, words, code = 3]) => {
    const done = await lab.cli(["hosts", "--connect-timeout", "8s", ...argsOf(flags)]);
    expect([flags, done.stderr, done.code]).toEqual([flags, expect.stringContaining(words), code]);
  };
  await Promise.all(cases.map(check));
}

test("a plain server is reached through a proxy that ends TLS, and over WebSockets", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [tls, foreign] = [await makeCertificates(lab), await makeCertificates(lab, "foreign", "DNS:other.invalid")];
  const [plain, ws] = [lab.nats.port, await freePort()];
  lab.nats.extraConfig = `websocket { listen: "127.0.0.1:${ws}", no_tls: true, compression: true }`;
  await lab.nats.restart();
  const [first, wss, misnamed, misnamedWss] = [
    await startTlsProxy(lab, tls, plain),
    await startTlsProxy(lab, tls, ws, { path: "/Nats" }),
    await startTlsProxy(lab, foreign, plain),
    await startTlsProxy(lab, foreign, ws),
  ];
  const ca = { "tls-ca": tls.ca };
  const tlsFirst = { "tls-first": true, ...ca };

  await expectDeploy(lab, { "nats-url": `localhost:${first}`, ...tlsFirst });
  await expectDeploy(lab, { "nats-url": `wss://localhost:${wss}/Nats`, ...ca });
  // Beside a dead server of another transport.
  await expectDeploy(lab, { "nats-url": `ws://127.0.0.1:${ws},nats://127.0.0.1:${await freePort()}` });

  const untrusted = { "tls-ca": foreign.ca };
  await expectErrors(lab, [
    [{ "nats-url": `127.0.0.1:${first}`, ...ca }, "expects TLS before anything else: pass --tls-first."],
    [{ "nats-url": `127.0.0.1:${plain}`, ...tlsFirst }, "leave out --tls-first"],
    [{ "nats-url": `127.0.0.1:${ws}` }, `pass --nats-url ws://127.0.0.1:${ws}`],
    [{ "nats-url": `wss://127.0.0.1:${ws}` }, `pass --nats-url ws://127.0.0.1:${ws}`],
    [{ "nats-url": `127.0.0.1:${wss}` }, `pass --nats-url wss://127.0.0.1:${wss}`],
    [{ "nats-url": `ws://127.0.0.1:${wss}/Nats` }, `pass --nats-url wss://127.0.0.1:${wss}`],
    [{ "nats-url": `ws://127.0.0.1:${plain}` }, `pass --nats-url nats://127.0.0.1:${plain}`],
    [{ "nats-url": `wss://127.0.0.1:${first}`, ...ca }, `pass --nats-url tls://127.0.0.1:${first} and --tls-first`],
    [{ "nats-url": `wss://127.0.0.1:${wss}/elsewhere`, ...ca }, "Check the URL's path"],
    [{ "nats-url": `wss://127.0.0.1:${await freePort()}` }, "that the server runs"],
    [{ "nats-url": `ws://127.0.0.1:${ws}`, ...ca }, "is not encrypted", 2],
    [{ "nats-url": `127.0.0.1:${await startTlsProxy(lab, tls, await freePort())}`, ...tlsFirst }, "closed)"],
    // Another CA's certificate, and the right CA's for another name.
    [{ "nats-url": `127.0.0.1:${first}`, "tls-first": true, ...untrusted }, "--tls-ca"],
    [{ "nats-url": `wss://127.0.0.1:${wss}/Nats`, ...untrusted }, "--tls-ca"],
    [{ "nats-url": `wss://127.0.0.1:${wss}/Nats` }, "--tls-ca"],
    ...["127.0.0.1", "localhost"].flatMap((name) => [
      [{ "nats-url": `${name}:${misnamed}`, "tls-first": true, ...untrusted }, "--tls-ca"],
      [{ "nats-url": `wss://${name}:${misnamedWss}`, ...untrusted }, "--tls-ca"],
    ]),
  ]);
});

test("a server's own wss port takes a client certificate, a listener outlasts its restart, and a frozen one times out", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const [tls, port, host] = [await makeCertificates(lab), await freePort(), lab.hosts.web1];
  lab.nats.extraConfig = `websocket { listen: "127.0.0.1:${port}", ${tlsBlock(tls, "verify: true")} }`;
  await lab.nats.restart();
  const anonymous = { "nats-url": `wss://127.0.0.1:${port}`, "tls-ca": tls.ca };
  const flags = { ...anonymous, "tls-cert": tls.clientCert, "tls-key": tls.clientKey };
  await expectDeploy(lab, flags);
  await expectErrors(lab, [
    [anonymous, "--tls-cert"],
    [{ "nats-url": `ws://127.0.0.1:${port}` }, `pass --nats-url wss://127.0.0.1:${port}`],
  ]);

  await host.start(flags);
  await lab.nats.restart();
  await host.logs("connected", 2);
  lab.nats.process.child.kill("SIGSTOP");
  const frozen = await lab.cli(["hosts", "--connect-timeout", "1s", ...argsOf(flags)]);
  expect(frozen.stderr).toContain("no answer within the --connect-timeout");
});

describeUnless(!IMAGE && "TEST_HOST_IMAGE is not set, and handshake_first needs its nats-server", "TLS first", () => {
  test("a server with handshake_first is reached with --tls-first, which the error names", async () => {
    const tools = { "nats-server": `#!/bin/sh\nexec ${IMAGE}/usr/sbin/nats-server "$@"\n` };
    await using lab = await Lab.start({ web1: { stopped: true } }, { tools });
    const tls = await makeCertificates(lab);
    lab.nats.extraConfig = tlsBlock(tls, "verify: true, handshake_first: true");
    await lab.nats.restart();
    const anonymous = { "nats-url": `tls://127.0.0.1:${lab.nats.port}`, "tls-ca": tls.ca };
    const known = { ...anonymous, "tls-cert": tls.clientCert, "tls-key": tls.clientKey };
    await expectDeploy(lab, { ...known, "tls-first": true });
    await expectErrors(lab, [
      [known, "pass --tls-first."],
      [anonymous, "pass --tls-first."],
      [{ ...anonymous, "tls-first": true }, "--tls-cert"],
    ]);

    await lab.hosts.web1.start({ ...known, "tls-first": true });
    await lab.nats.restart();
    await lab.hosts.web1.logs("connected", 2);
  });
});
