import { digestOf } from "@homelab-deploy/bus";
import type { Fields } from "@homelab-deploy/command-line";
import {
  asFault,
  describeRequester,
  Fault,
  formatDuration,
  hasLabels,
  isJobRequest,
  isReading,
  MAX_UNREAD_MS,
  openEnvelope,
  parseRequest,
  quote,
  type Request,
  type Requester,
} from "@homelab-deploy/protocol";
import type { Settings } from "../settings.ts";
import { admit, isRepeat, isRunning } from "./admit.ts";
import type { Service } from "./context.ts";
import { answerQuery } from "./queries.ts";
import type { Arrival } from "./subscriber.ts";

/** Takes one message from a deploy subject. Whatever it holds, the listener goes on serving. */
export async function handleRequest(delivery: Arrival, service: Service, onlyByName: boolean = false): Promise<void> {
  const { requestLog: log, settings } = service;
  const { subject } = delivery;
  const envelope = openEnvelope(delivery.bytes, settings.responsePrefixes);
  if ("unanswerable" in envelope) return log.warn("ignored", { subject, message: envelope.unanswerable });

  const { body } = envelope;
  // Before the signature is checked, because a large fleet shares its subjects.
  if (Array.isArray(body.hosts) ? !body.hosts.includes(service.responder.hostname) : onlyByName) return;
  const responder = service.responder.answering(digestOf(delivery.bytes));
  const asked: Fields = { subject, action: asField(body.action), revision: asField(body.revision) };
  try {
    const requester = identify(delivery, service);
    asked.by = describeRequester(requester);
    log[isReading(body.action) ? "debug" : "info"]("request", asked);
    await serveRequest(parseRequest(envelope), requester, delivery, { ...service, responder });
  } catch (error) {
    const fault = asFault(error);
    log[fault.code === "internal_error" ? "error" : "warn"]("rejected", {
      ...asked,
      error: fault.code,
      message: fault.message,
    });
    responder.reject(envelope.replyTo, fault);
  }
}

async function serveRequest(
  request: Request,
  requester: Requester,
  delivery: Arrival,
  service: Service,
): Promise<void> {
  checkMeant(request, service.settings);
  if (!isReading(request.action) && !service.authenticator.markUsed(delivery)) {
    // A refusal now would pass for the result of the job that the first copy started.
    if (isJobRequest(request) && isRunning(request, service)) return;
    throw new Fault("unauthorized", "This signed request was received before.", "Sign each request afresh.");
  }
  // A refusal of a question or of a repeat would pass for the result of the job that it is about.
  const startsNothing = (): boolean =>
    isReading(request.action) || (isJobRequest(request) && isRepeat(request, service));
  const expiry = expiryOf(delivery);
  if (expiry && !startsNothing()) throw expiry;
  const { hostname, digest } = service.responder;
  if (isJobRequest(request)) admit({ subject: delivery.subject, request, requester, hostname, digest }, service);
  else await answerQuery(request, requester, service);
}

/** A request that lay unread has an old signature too. That is reported as expired, and not as a wrong clock. */
function identify(delivery: Arrival, { authenticator }: Service): Requester {
  try {
    return authenticator.identify(delivery);
  } catch (error) {
    throw expiryOf(delivery) ?? error;
  }
}

function expiryOf({ unreadMs }: Arrival): Fault | undefined {
  if (unreadMs <= MAX_UNREAD_MS) return undefined;
  return new Fault(
    "expired",
    `This request lay unread for up to ${formatDuration(Math.round(unreadMs))}, while the host slept or its listener was frozen.`,
    "Nothing was done. Send it again if it is still wanted.",
  );
}

/** The client chose this host by what discovery said of it, which another host may have made up. */
function checkMeant({ expect }: Request, { address, labels }: Settings): void {
  if (!expect || ((expect.role ?? address.role) === address.role && hasLabels(labels, expect.labels ?? {}))) return;
  throw new Fault(
    "not_selected",
    "This host lacks the role or labels that it was chosen by.",
    "Another host may be using its name.",
  );
}

function asField(value: unknown): string | undefined {
  if (value === undefined) return undefined;
  return typeof value === "string" && value.length <= 255 ? value : quote(value);
}
