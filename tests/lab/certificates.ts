import { run } from "./processes.ts";
import type { Sandbox } from "./sandbox.ts";

/** A CA of the lab's own, with a certificate for a server on loopback and one for a client. */
export async function makeCertificates(
  lab: Sandbox,
  name = "tls",
  serverNames = "DNS:localhost,DNS:forge.invalid,DNS:api.forge.invalid,IP:127.0.0.1",
) {
  const file = (part: string) => lab.path(`${name}-${part}.pem`);
  const issue = (part: string, ...more: string[]) => {
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", file(`${part}-key`)];
    return run([
      "openssl",
      "req",
      "-x509",
      ...key,
      "-out",
      file(part),
      "-days",
      "2",
      "-subj",
      `/CN=${name}-${part}`,
      ...more,
    ]);
  };
  await issue("ca");
  const signed = ["-CA", file("ca"), "-CAkey", file("ca-key"), "-addext", "basicConstraints=CA:FALSE"];
  await issue("server", ...signed, "-addext", `subjectAltName=${serverNames}`);
  await issue("client", ...signed);
  return {
    ca: file("ca"),
    cert: file("server"),
    key: file("server-key"),
    clientCert: file("client"),
    clientKey: file("client-key"),
  };
}
