import {
  BusProblem,
  type BusSettings,
  DeniedProblem,
  errnoOf,
  formatDuration,
  messageOf,
} from "@homelab-deploy/protocol";
import {
  AuthorizationError,
  type ConnectionOptions,
  connect,
  type NatsConnection,
  TimeoutError,
  type TlsOptions,
} from "@nats-io/transport-node";
import { type Key, readSecret } from "./key.ts";

// The third unanswered ping ends the connection, so a dead link is noticed within 21 s.
const PING_MS = 7000;
const UNANSWERED_PINGS = 2;

/** Connects to whichever server answers first, so that a dead one in the list costs no time. */
export async function dial(settings: BusSettings, key: Key): Promise<NatsConnection> {
  const tls = await readTls(settings);
  const attempts = settings.servers.map((server) =>
    connect({
      ...optionsFor(settings, key),
      servers: server,
      tls: tls ?? (server.startsWith("tls:") ? {} : undefined),
    }),
  );
  const winner = await Promise.any(attempts).catch((failures: AggregateError) => {
    throw explain(failures.errors, settings, key);
  });
  for (const attempt of attempts)
    attempt.then((other) => (other === winner ? undefined : other.close())).catch(() => {});
  return winner;
}

function optionsFor(settings: BusSettings, key: Key): ConnectionOptions {
  return {
    name: settings.name,
    timeout: settings.connectTimeoutMs,
    // The Bus reconnects by itself, because the key and certificates must be read afresh.
    reconnect: false,
    ignoreClusterUpdates: true,
    pingInterval: PING_MS,
    maxPingOut: UNANSWERED_PINGS,
    authenticator: (nonce) => {
      const sig = nonce ? key.sign(Buffer.from(nonce)).toString("base64") : "";
      return { nkey: key.publicKey, sig, ...(key.jwt && { jwt: key.jwt }) };
    },
  };
}

async function readTls({ tls }: BusSettings): Promise<TlsOptions | undefined> {
  const options: TlsOptions = {};
  for (const part of ["ca", "cert", "key"] as const) {
    const file = tls[part];
    if (file !== undefined) options[part] = (await readSecret(file, `--tls-${part} file`)).toString();
  }
  return Object.keys(options).length > 0 ? options : undefined;
}

function explain(errors: unknown[], settings: BusSettings, key: Key): BusProblem {
  const denied = errors.findIndex((error) => error instanceof AuthorizationError);
  if (denied >= 0) {
    return new DeniedProblem(
      `NATS at ${settings.servers[denied]} denies the key ${key.publicKey}.`,
      "Add that public key to the server's users, or pass another --nkey-file.",
      { cause: errors[denied] },
    );
  }
  const reasons = errors.map((error, index) => `${settings.servers[index]} (${reasonOf(error, settings)})`);
  // A server that wants a client certificate just hangs up.
  const aboutTls = /tls|ssl|cert|closed|reset/i.test(reasons.join().replaceAll("tls://", ""));
  const remedy = aboutTls
    ? "Check that this is a NATS server, and --tls-ca, --tls-cert and --tls-key against its TLS settings."
    : "Check --nats-url, and that the server runs.";
  return new BusProblem(`Cannot reach NATS at ${reasons.join(" or ")}.`, remedy, { cause: errors[0] });
}

function reasonOf(error: unknown, settings: BusSettings): string {
  if (error instanceof TimeoutError)
    return `no answer within the --connect-timeout of ${formatDuration(settings.connectTimeoutMs)}`;
  if (errnoOf(error) === "ENOTFOUND") return "no such host";
  return error && !/EBADF|EPIPE/.test(messageOf(error)) ? messageOf(error) : "the connection was closed";
}
