import { statSync } from "node:fs";
import { rootCertificates } from "node:tls";
import { errnoOf, messageOf } from "@homelab-deploy/protocol";
import type { Environment } from "../process/run.ts";
import { entriesOf, textOf } from "./files.ts";
import { serverAuthorities } from "./pem.ts";

const SYSTEM_BUNDLE = "/etc/ssl/certs/ca-certificates.crt";
/** In a directory, OpenSSL trusts only the files that are named for their subject's hash. */
const HASHED_NAME = /\/[0-9a-f]{8}\.\d+$/;
const UNKNOWN_ISSUER = /^UNABLE_TO_(VERIFY_LEAF_SIGNATURE|GET_ISSUER_CERT)|SELF_SIGNED_CERT/;

/** Bun's authorities and the system's, read anew each time because the deploy under check may have brought one. */
export function trustedAuthorities(env: Environment): string[] {
  const inDirs = (env.SSL_CERT_DIR?.split(":") ?? []).flatMap(entriesOf).map(({ path }) => path);
  // Bun reads some of these variables itself, but a job's unit does not start with them.
  const named = [env.SSL_CERT_FILE, env.NIX_SSL_CERT_FILE, env.NODE_EXTRA_CA_CERTS].flatMap((path) => path || []);
  const files = new Set([SYSTEM_BUNDLE, ...named, ...inDirs.filter((path) => HASHED_NAME.test(path))]);
  return [...new Set([...rootCertificates, ...[...files].filter(isFile).map(textOf).flatMap(serverAuthorities)])];
}

/** Why a request failed, with a remedy where the server's certificate is the cause. */
export function explainRequest(error: unknown): string {
  const code = errnoOf(error) ?? "";
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID")
    return "its certificate is for another name. Use a name that the certificate lists.";
  if (!UNKNOWN_ISSUER.test(code)) return messageOf(error);
  return `this host does not trust its certificate (${messageOf(error)}). Add the CA to security.pki.certificateFiles, and have the server send its whole chain.`;
}

/** Reading a pipe would block the job past every deadline. */
function isFile(path: string): boolean {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
