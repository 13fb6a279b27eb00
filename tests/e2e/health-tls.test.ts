import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { makeCertificates } from "../lab/certificates.ts";
import { Lab } from "../lab/lab.ts";
import { type Env, run } from "../lab/processes.ts";

/** Starts web1 with a check of an HTTPS server, and returns the file of that server's CA. */
async function checkHttps(lab: Lab, env: Env, serverNames?: string): Promise<string> {
  const { ca, cert, key } = await makeCertificates(lab, "tls", serverNames);
  const tls = { cert: Bun.file(cert), key: Bun.file(key) };
  const server = Bun.serve({ hostname: "127.0.0.1", port: 0, tls, fetch: () => new Response("ok") });
  lab.defer(() => server.stop(true));
  lab.hosts.web1.options.env = env;
  await lab.hosts.web1.start({ "health-url": `https://127.0.0.1:${server.port}/`, "health-timeout": "2" });
  return ca;
}

const start = (): Promise<Lab> => Lab.start({ web1: { stopped: true } });

test.each(["SSL_CERT_FILE", "NIX_SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "SSL_CERT_DIR"])(
  "a health URL passes with a CA that the commit itself puts in %s",
  async (variable) => {
    await using lab = await start();
    const file = lab.write("certs/0123abcd.0", "");
    const ca = await checkHttps(lab, {
      [variable]: variable === "SSL_CERT_DIR" ? `${lab.path("none")}:${lab.path("certs")}` : file,
    });
    await lab.repo.commit({ activate: `cp ${ca} ${file}` });
    expect(await lab.deploy("web1")).toMatchObject({ status: "completed" });
  },
);

test("a bundle's trust settings count, and a broken entry does not spoil it", async () => {
  await using lab = await start();
  const ca = await checkHttps(lab, { NIX_SSL_CERT_FILE: lab.write("bundle", "") });
  const broken = "-----BEGIN CERTIFICATE-----\nMAA=\n-----END CERTIFICATE-----\n";
  for (const [settings, status] of [
    ["-addtrust serverAuth -setalias lab", "completed"],
    ["-addtrust emailProtection", "failed"],
    ["-addreject serverAuth", "failed"],
  ]) {
    lab.write("bundle", broken + (await run(["openssl", "x509", "-in", ca, "-trustout", ...settings.split(" ")])));
    await lab.repo.commit();
    expect(await lab.deploy("web1"), settings).toMatchObject({ status });
  }
});

test("a certificate that is untrusted, or for another name, is rolled back with its cause", async () => {
  await using lab = await start();
  const ca = await checkHttps(lab, { NIX_SSL_CERT_FILE: lab.write("bundle", "") }, "DNS:other.invalid");
  await lab.repo.commit();
  const untrusted = await lab.deploy("web1");
  expect(untrusted.message).toMatch(/does not trust its certificate.*security\.pki\.certificateFiles/);
  lab.write("bundle", readFileSync(ca));
  expect((await lab.deploy("web1")).message).toContain("its certificate is for another name");
  expect(lab.hosts.web1.notes.running).toBe("first");
});
