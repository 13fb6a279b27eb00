import { type Bus, type Delivery, digestOf } from "@homelab-deploy/bus";
import { BUILD_HEARTBEAT_MS, Fault, isFinal, type Receipt, type Wanted } from "@homelab-deploy/protocol";
import type { BuilderAccess } from "../../state/formats.ts";
import { parseAnswer, requireReceipt, signerOf } from "./answers.ts";
import { denialFault, newInbox, otherKey, otherRepository } from "./subjects.ts";

export interface Asking {
  signal: AbortSignal;
  onLines(lines: string[]): void;
}

/** After this, a builder that has taken the request counts as dead. */
const SILENCE_MS = 8 * BUILD_HEARTBEAT_MS;
/** NATS picks a builder at random each time, so where one of two hangs, 20 tries miss the other once in a million. */
const UNANSWERED_MS = 20 * BUILD_HEARTBEAT_MS;

export type Attempt =
  | { outcome: "built"; receipt: Receipt }
  /** The builder serves another repository, or has a key that this host does not trust. */
  | { outcome: "foreign" | "untrusted"; fault: Fault }
  /** NATS has no subscriber, or only ones that say nothing. */
  | { outcome: "absent" | "unanswered" }
  /** The builder has taken the request, and then said that it stops, or fallen silent. */
  | { outcome: "stopped" | "died" }
  /** This host has lost NATS, so the answer may have been missed. */
  | { outcome: "offline" };

/** Sends one request, and follows it to its end. */
export function askOnce(
  bus: Bus,
  access: BuilderAccess,
  asked: Wanted & { hostname: string },
  asking: Asking,
): Promise<Attempt> {
  const { hostname: _, ...wanted } = asked;
  const { keys } = access;
  const request = { action: "build", id: crypto.randomUUID(), ...wanted, keys, reply_to: newInbox(bus, access) };
  const { promise, resolve, reject } = Promise.withResolvers<Attempt>();
  let [heardAt, heard, wasOffline, repeated, place] = [performance.now(), false, false, false, 0];
  const cancel = (): boolean => bus.publish(access.subject, { action: "cancel", id: request.id });

  const take = (delivery: Delivery): void => {
    const answer = parseAnswer(delivery);
    if (delivery.nobodyListens) resolve({ outcome: wasOffline ? "offline" : "absent" });
    if (!answer) return;
    [heardAt, heard, wasOffline] = [performance.now(), true, false];
    if (answer.place && answer.place !== place)
      asking.onLines([`waiting for the builder: number ${answer.place} in its queue`]);
    place = answer.place ?? 0;
    if (answer.lines) asking.onLines(answer.lines);
    if (!isFinal(answer)) return;
    // A builder that was only slow may have taken the request too.
    if (repeated) cancel();
    try {
      const signer = signerOf(delivery, digestOf(request));
      const { repository = wanted.repository } = answer.builder ?? {};
      if (!keys.includes(signer)) resolve({ outcome: "untrusted", fault: otherKey(access, signer) });
      else if (repository !== wanted.repository)
        resolve({ outcome: "foreign", fault: otherRepository(access, repository, wanted.repository) });
      else if (answer.error === "builder_unreachable") resolve({ outcome: "stopped" });
      else resolve({ outcome: "built", receipt: requireReceipt(answer, asked) });
    } catch (error) {
      reject(error);
    }
  };
  const beat = async (): Promise<void> => {
    if (!bus.connected) {
      [heardAt, wasOffline] = [performance.now(), true];
      return;
    }
    const isOverdue = (): boolean => performance.now() - heardAt > (heard ? SILENCE_MS : UNANSWERED_MS);
    if (heard) bus.publish(access.subject, { action: "wait", id: request.id });
    else repeated = bus.request(access.subject, request);
    // The silence may be our own dead connection, so the builder is blamed only if NATS answers a flush.
    if (isOverdue() && (await bus.flush()) && isOverdue())
      resolve({ outcome: (wasOffline && "offline") || (heard ? "died" : "unanswered") });
  };
  const abort = (): void => {
    cancel();
    const { reason } = asking.signal;
    reject(place > 0 && bus.connected && isTimeout(reason) ? stillQueued(place) : reason);
  };
  const timer = setInterval(() => beat().catch(reject), BUILD_HEARTBEAT_MS);
  const cleanups = [
    bus.subscribe(request.reply_to, take),
    bus.observe((event) => {
      if (event.type === "denied") reject(denialFault(bus, event));
      if (event.type === "disconnected") [heardAt, wasOffline] = [performance.now(), true];
    }),
  ];
  asking.signal.addEventListener("abort", abort);
  if (!bus.request(access.subject, request)) resolve({ outcome: "offline" });
  return promise.finally(() => {
    clearInterval(timer);
    asking.signal.removeEventListener("abort", abort);
    for (const cleanup of cleanups) cleanup();
  });
}

export function isTimeout(error: unknown): boolean {
  return error instanceof DOMException && error.name === "TimeoutError";
}

function stillQueued(place: number): Fault {
  return new Fault(
    "timeout",
    `The build's time ran out while this host was number ${place} in the builder's queue. Nothing has changed.`,
    "Deploy again with a longer --build-timeout, or raise the builder's --max-builds.",
  );
}
