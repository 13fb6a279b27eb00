import { type Bus, digestOf } from "@homelab-deploy/bus";
import { type FleetSettings, parseResponse, type Query } from "@homelab-deploy/protocol";
import { newInbox } from "../exchange/inbox.ts";
import { quietMsOf } from "./discovery.ts";
import { checkProof, keyOf, type Proof } from "./proof.ts";

/** `denied`: NATS does not let this key ask there. */
export type RollCallAnswer = Proof | "absent" | "denied";

/**
 * Finds out whether a host hears a subject. Only those who do can learn where to answer, which discovery cannot offer.
 * Any answer will do, so that a listener which rejects the question is found too.
 */
export function callHost(
  bus: Bus,
  settings: FleetSettings,
  hostname: string,
  subject: string,
): Promise<RollCallAnswer> {
  const request: Query = { action: "generations", hosts: [hostname], reply_to: newInbox(bus, settings) };
  const asked = new Set([digestOf(request)]);
  const { promise, resolve } = Promise.withResolvers<RollCallAnswer>();
  let unproven: Proof | undefined;
  let timer = setTimeout(resolve, settings.discoverTimeoutMs, "absent");

  const cleanups = [
    bus.subscribe(request.reply_to, (delivery) => {
      if (delivery.nobodyListens) return resolve("absent");
      if (parseResponse(delivery.bytes)?.hostname !== hostname) return;
      const proof = checkProof(hostname, delivery, asked, settings);
      if (proof.proven || !keyOf(hostname, settings)) return resolve(proof);
      if (unproven) return;
      // The answer with the right key may still be on its way, so this one counts only after a short wait.
      unproven = proof;
      clearTimeout(timer);
      timer = setTimeout(resolve, quietMsOf(settings), proof);
    }),
    bus.observe((event) => event.type === "denied" && event.subject === subject && resolve("denied")),
  ];
  if (!bus.request(subject, request)) resolve("absent");
  return promise.finally(() => {
    clearTimeout(timer);
    for (const cleanup of cleanups) cleanup();
  });
}
