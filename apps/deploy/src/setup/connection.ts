// How a fleet reaches NATS: init's flags, and for the rest what config.toml has.
import { dirname } from "node:path";
import { type Config, expandPath, NatsUrls, parseValue, readTextFile } from "@homelab-deploy/command-line";
import { DEFAULT_DISCOVER_SUBJECT, rootOf, UsageProblem } from "@homelab-deploy/protocol";
import type { ServerTls } from "./init-json.ts";

export interface ConnectionOptions {
  urls: string[] | undefined;
  /** What all subjects start with, such as `lab.deploy`. */
  root: string | undefined;
  tlsCa: string | undefined;
  tlsFirst: boolean | undefined;
  serverTls: ServerTls | undefined;
}

export interface Connection {
  urls: string[];
  root: string;
  /** In PEM. Hosts do not have the admin's file. */
  caCertificates: string | undefined;
  tlsFirst: boolean;
  serverTls: ServerTls | undefined;
}

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----/g;

export function chooseConnection(options: ConnectionOptions, config: Config): Connection {
  const saved = (name: string): string | undefined => config.settings.get(name)?.join();
  const { serverTls } = options;
  const fallback = serverTls && "acme" in serverTls ? serverTls.acme : "127.0.0.1";
  const urls = options.urls ?? parseValue(NatsUrls, saved("nats-url") ?? fallback, `nats_url in ${config.file}`);
  const root = options.root ?? rootOf(saved("discover-subject") ?? DEFAULT_DISCOVER_SUBJECT);
  if (!/^[\w.-]+$/.test(root))
    throw new UsageProblem(`Subjects cannot start with ${root} here.`, "Pass a --prefix of letters, digits and dots.");
  const caFile = options.tlsCa ?? saved("tls-ca");
  return {
    // With nats://, a client would also talk to an impostor that offers no TLS.
    urls: serverTls ? urls.map((url) => url.replace(/^nats:/, "tls:")) : urls,
    root,
    caCertificates: caFile === undefined ? undefined : readCertificates(expandPath(caFile, dirname(config.file))),
    tlsFirst: options.tlsFirst ?? /^(true|1|yes|on)$/i.test(saved("tls-first") ?? ""),
    serverTls,
  };
}

/** Only the certificates, because a PEM file may hold the CA's private key too. */
function readCertificates(file: string): string {
  const certificates = readTextFile(file).match(CERTIFICATE);
  if (certificates) return `${certificates.join("\n").replace(/\s*[\r\n]\s*/g, "\n")}\n`;
  throw new UsageProblem(`${file} holds no certificate.`, "--tls-ca takes the CA's certificate in PEM form.");
}
