import { statSync } from "node:fs";
import type { Environment } from "../process/run.ts";
import { entriesOf, textOf } from "./files.ts";
import { serverAuthorities } from "./pem.ts";

const SYSTEM_BUNDLE = "/etc/ssl/certs/ca-certificates.crt";
/** In a directory, OpenSSL trusts only the files that are named for their subject's hash. */
const HASHED_NAME = /\/[0-9a-f]{8}\.\d+$/;

/** Bun's authorities and the system's, read anew each time because the deploy under check may have brought one. */
export async function trustedAuthorities(env: Environment): Promise<string[]> {
  // Loaded here, so that only an HTTPS check pays for it.
  const { rootCertificates } = await import("node:tls");
  const inDirs = (env.SSL_CERT_DIR?.split(":") ?? []).flatMap(entriesOf).map(({ path }) => path);
  // Bun reads some of these variables itself, but a job's unit does not start with them.
  const named = [env.SSL_CERT_FILE, env.NIX_SSL_CERT_FILE, env.NODE_EXTRA_CA_CERTS].flatMap((path) => path || []);
  const files = new Set([SYSTEM_BUNDLE, ...named, ...inDirs.filter((path) => HASHED_NAME.test(path))]);
  const system = await serverAuthorities([...files].filter(isFile).map(textOf).join("\n"));
  return [...new Set([...rootCertificates, ...system])];
}

/** Reading a pipe would block the job past every deadline. */
function isFile(path: string): boolean {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
