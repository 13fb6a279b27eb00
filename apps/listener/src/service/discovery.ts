import { type Delivery, digestOf } from "@homelab-deploy/bus";
import { VERSION } from "@homelab-deploy/command-line";
import { type Announcement, FEATURES, messageOf, openEnvelope } from "@homelab-deploy/protocol";
import type { Service } from "./context.ts";

/** Fetching, building, activating, rolling back and the two hooks each get the timeout. */
const TIMED_STEPS = 6;

export function answerDiscovery(
  { subject, bytes }: Delivery,
  { settings, responder, jobs, requestLog }: Service,
): void {
  const envelope = openEnvelope(bytes, settings.responsePrefixes);
  if ("unanswerable" in envelope) {
    requestLog.warn("ignored", { subject, message: envelope.unanswerable });
    return;
  }
  settings.log.debug("discovery", { subject });
  const announcement: Announcement & { nonce: string } = {
    ...settings.address,
    deploy_subjects: settings.deploySubjects,
    labels: settings.labels,
    version: VERSION,
    features: FEATURES.filter((feature) => feature !== "reboot" || settings.job.rebootCommand !== undefined),
    deadline_ms: TIMED_STEPS * settings.job.timeoutMs + settings.job.healthTimeoutMs + settings.job.confirmTimeoutMs,
    time: Date.now(),
    // Otherwise a clone that answers in the same millisecond would sign the same bytes, and pass for a copy.
    nonce: crypto.randomUUID(),
    busy: jobs.running() !== undefined,
  };
  try {
    responder.answering(digestOf(bytes)).announce(envelope.replyTo, announcement);
  } catch (error) {
    // It is never shortened: with a label or a subject missing, clients would choose the wrong hosts.
    requestLog.error("announce_failed", { message: messageOf(error) });
  }
}
