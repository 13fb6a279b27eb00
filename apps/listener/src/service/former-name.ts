import { subjectsOf } from "@homelab-deploy/protocol";
import type { Service } from "./context.ts";
import { handleRequest } from "./requests.ts";
import type { Subscriber } from "./subscriber.ts";

const POLL_MS = 1000;

/**
 * A commit can rename its host. The client knows only the old name, so the listener answers to that too, on the one
 * subject that it was asked on, until the job is reported and its rollout has let go of the host.
 */
export function answerToFormerName(subscriber: Subscriber, service: Service): void {
  const { settings, jobs, locks, responder } = service;
  const job = jobs.store.findLast(({ hostname }) => hostname !== undefined && hostname !== settings.address.hostname);
  if (!job?.record.hostname) return;
  const { hostname, subject, request } = job.record;
  const address = { ...settings.address, hostname };
  const lease = "lease" in request ? request.lease : undefined;
  const isAwaited = (): boolean => jobs.isOpen(job) || (Boolean(lease) && locks.lease()?.id === lease);
  // Never a subject of another tier or tenant, whose keys have no say here any more.
  if (!isAwaited() || !subjectsOf(settings.templates, address).includes(subject)) return;

  const asFormer = { ...service, responder: responder.named(hostname) };
  const shared = settings.deploySubjects.includes(subject);
  const unsubscribe = subscriber.subscribe(subject, (delivery) => handleRequest(delivery, asFormer, shared));
  const timer = setInterval(() => {
    if (isAwaited()) return;
    clearInterval(timer);
    unsubscribe();
  }, POLL_MS);
}
