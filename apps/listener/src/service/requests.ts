import type { Delivery } from "@homelab-deploy/bus";
import { asFault, Fault, openEnvelope, parseRequest, quote, type ResultRequest } from "@homelab-deploy/protocol";
import { admit } from "./admit.ts";
import type { Service } from "./service.ts";

/** Takes one message from a deploy subject. Whatever it holds, the listener goes on serving. */
export function handleRequest({ subject, bytes }: Delivery, service: Service): void {
  const { log, responsePrefixes } = service.settings;
  const envelope = openEnvelope(bytes, responsePrefixes);
  if ("unanswerable" in envelope) {
    log.warn("ignored", { subject, message: envelope.unanswerable });
    return;
  }
  const asked = { subject, action: asField(envelope.body.action), revision: asField(envelope.body.revision) };
  log[asked.action === "result" ? "debug" : "info"]("request", asked);
  try {
    const request = parseRequest(envelope);
    if (request.action === "result") answerResult(request, service);
    else admit(subject, request, service);
  } catch (error) {
    const fault = asFault(error);
    log[fault.code === "internal_error" ? "error" : "warn"]("rejected", {
      ...asked,
      error: fault.code,
      message: fault.message,
    });
    service.responder.reject(envelope.replyTo, fault);
  }
}

function answerResult(request: ResultRequest, { settings, jobs, responder }: Service): void {
  if (request.hosts && !request.hosts.includes(settings.address.hostname)) return;
  const job = jobs.store.findLast(({ id }) => id === request.job);
  if (!job) {
    throw new Fault(
      "unknown_job",
      `This host has no job ${request.job}.`,
      "It never got the request, or has forgotten it.",
    );
  }
  responder.send(request.reply_to, jobs.latestReply(job));
}

function asField(value: unknown): string | undefined {
  if (value === undefined) return undefined;
  return typeof value === "string" && value.length <= 255 ? value : quote(value);
}
