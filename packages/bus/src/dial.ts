import type { BusProblem, BusSettings } from "@homelab-deploy/protocol";
import {
  AuthorizationError,
  type ConnectionOptions,
  type NatsConnection,
  UserAuthenticationExpiredError,
} from "@nats-io/transport-node";
import { type Key, readSecret } from "./key.ts";
import { answerNonce, explainDenial, NonceProblem } from "./login.ts";
import { type Certificates, type Endpoint, endpointOf, type Transport } from "./transport/endpoint.ts";
import { openEndpoint } from "./transport/open.ts";
import { explainUnreachable, type Failure, isAbsent } from "./unreachable.ts";

// The third unanswered ping ends the connection, so a dead link is noticed within 21 s.
const PING_MS = 7000;
const UNANSWERED_PINGS = 2;

/** Connects to whichever server answers first, so that a dead one in the list costs no time. */
export async function dial(settings: BusSettings, key: Key): Promise<NatsConnection> {
  const certificates = await readCertificates(settings);
  const over = new AbortController();
  const deadline = setTimeout(() => over.abort(), settings.connectTimeoutMs);
  const attempts = settings.servers.map((url) =>
    attempt(endpointOf(url, settings), certificates, key, settings, over.signal),
  );
  try {
    const winner = await Promise.any(attempts);
    for (const each of attempts) each.then((other) => (other === winner ? undefined : other.close())).catch(() => {});
    return winner;
  } catch (failures) {
    throw explain((failures as AggregateError).errors, settings, key);
  } finally {
    clearTimeout(deadline);
    over.abort();
  }
}

/** Rejects with a `Failure`. */
async function attempt(
  endpoint: Endpoint,
  certificates: Certificates | undefined,
  key: Key,
  settings: BusSettings,
  signal: AbortSignal,
): Promise<NatsConnection> {
  let detection: Promise<Transport | undefined> | undefined;
  const detect = (): Promise<Transport | undefined> => {
    if (signal.aborted) return detection ?? Promise.resolve(undefined);
    detection ??= import("./transport/detect.ts")
      .then(({ detectTransport }) => detectTransport(endpoint, certificates, signal))
      .catch(() => undefined);
    return detection;
  };
  // With the wrong transport both sides may wait for the other. Probing the port from halfway lets the error say so in
  // time.
  const halfway = setTimeout(detect, settings.connectTimeoutMs / 2);
  let refusal: unknown;
  try {
    return await openEndpoint(endpoint, certificates, {
      ...optionsFor(settings),
      authenticator: (nonce) => {
        try {
          return answerNonce(key, endpoint.url, nonce);
        } catch (problem) {
          // The library reports only that the connection has closed.
          refusal = problem;
          throw problem;
        }
      },
    });
  } catch (thrown) {
    const error = refusal ?? thrown;
    const isClear = refusal || isDenial(error) || isAbsent(error);
    throw { endpoint, error, speaks: isClear ? undefined : await detect() } satisfies Failure;
  } finally {
    clearTimeout(halfway);
  }
}

function optionsFor(settings: BusSettings): ConnectionOptions {
  return {
    name: settings.name,
    timeout: settings.connectTimeoutMs,
    // The Bus reconnects by itself, because the key and certificates must be read afresh.
    reconnect: false,
    ignoreClusterUpdates: true,
    pingInterval: PING_MS,
    maxPingOut: UNANSWERED_PINGS,
  };
}

async function readCertificates({ tls }: BusSettings): Promise<Certificates | undefined> {
  const certificates: Certificates = {};
  for (const part of ["ca", "cert", "key"] as const) {
    const file = tls[part];
    if (file !== undefined) certificates[part] = (await readSecret(file, `--tls-${part} file`)).toString();
  }
  return Object.keys(certificates).length > 0 ? certificates : undefined;
}

function explain(failures: Failure[], settings: BusSettings, key: Key): BusProblem {
  const refusal = failures.map(({ error }) => error).find((error) => error instanceof NonceProblem);
  if (refusal) return refusal;
  const denied = failures.find(({ error }) => isDenial(error));
  if (denied) return explainDenial(key, denied.endpoint.url, denied.error);
  return explainUnreachable(failures, settings.connectTimeoutMs);
}

function isDenial(error: unknown): boolean {
  return error instanceof AuthorizationError || error instanceof UserAuthenticationExpiredError;
}
