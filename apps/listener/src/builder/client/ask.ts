import { setTimeout as sleep } from "node:timers/promises";
import { Bus, type Delivery, digestOf } from "@homelab-deploy/bus";
import { BUILD_HEARTBEAT_MS, Fault, isFinal, messageOf, type Receipt, type Wanted } from "@homelab-deploy/protocol";
import type { BuilderAccess } from "../../state/formats.ts";
import { parseAnswer, requireReceipt, requireSigner } from "./answers.ts";
import { denialFault, newInbox, noBuilder } from "./subjects.ts";

export interface Asking {
  signal: AbortSignal;
  onLines(lines: string[]): void;
}

/** After this, a builder counts as dead, and the request goes out again. */
const SILENCE_MS = 8 * BUILD_HEARTBEAT_MS;
/** How long no builder may be there: at first, and once one has been. The latter outlasts a restart under systemd. */
const ABSENCE_MS = { first: 2000, later: 30_000 };
/** A build that kills its builder must not go round for ever. */
const MAX_TAKEOVERS = 3;
const RETRY_MS = 500;

/** `absent`: no builder has answered. `lost`: one has, and then died or stopped. */
type Attempt = Receipt | "absent" | "lost";

/** Has a builder build this host's system. It uses a connection of its own, since the job outlives the listener. */
export async function askBuilder(
  access: BuilderAccess,
  wanted: Wanted & { hostname: string },
  asking: Asking,
): Promise<Receipt> {
  const bus = new Bus(access.bus);
  try {
    await bus.connect().catch((error: unknown) => {
      throw new Fault("builder_unreachable", messageOf(error));
    });
    for (let [lost, seenAt] = [0, performance.now()]; ; await sleep(RETRY_MS)) {
      asking.signal.throwIfAborted();
      const attempt = await askOnce(bus, access, wanted, asking);
      if (typeof attempt !== "string") return attempt;
      if (attempt === "lost") {
        if (++lost > MAX_TAKEOVERS) throw builderDies(lost);
        seenAt = performance.now();
        asking.onLines(["the builder has gone; asking again..."]);
      } else if (performance.now() - seenAt > (lost > 0 ? ABSENCE_MS.later : ABSENCE_MS.first)) throw noBuilder(access);
    }
  } finally {
    // The cancel has to leave before the connection closes.
    await Promise.race([bus.flush(), sleep(RETRY_MS)]);
    bus.close();
  }
}

function askOnce(
  bus: Bus,
  access: BuilderAccess,
  asked: Wanted & { hostname: string },
  asking: Asking,
): Promise<Attempt> {
  const { hostname: _, ...wanted } = asked;
  const request = { action: "build", id: crypto.randomUUID(), ...wanted, reply_to: newInbox(bus, access) };
  const { promise, resolve, reject } = Promise.withResolvers<Attempt>();
  let [heardAt, heard, place] = [performance.now(), false, 0];

  const take = (delivery: Delivery): void => {
    const answer = parseAnswer(delivery);
    if (delivery.nobodyListens) resolve("absent");
    if (!answer) return;
    [heardAt, heard] = [performance.now(), true];
    if (answer.place && answer.place !== place)
      asking.onLines([`waiting for the builder: number ${answer.place} in its queue`]);
    place = answer.place ?? 0;
    if (answer.lines) asking.onLines(answer.lines);
    if (!isFinal(answer)) return;
    try {
      requireSigner(delivery, digestOf(request), access.keys);
      resolve(answer.error === "builder_unreachable" ? "lost" : requireReceipt(answer, asked));
    } catch (error) {
      reject(error);
    }
  };
  const abort = (): void => {
    bus.publish(access.subject, { action: "cancel", id: request.id });
    reject(asking.signal.reason);
  };
  const timer = setInterval(() => {
    bus.publish(access.subject, { action: "wait", id: request.id });
    if (performance.now() - heardAt > SILENCE_MS) resolve(heard ? "lost" : "absent");
  }, BUILD_HEARTBEAT_MS);
  const cleanups = [
    bus.subscribe(request.reply_to, take),
    bus.observe((event) => event.type === "denied" && reject(denialFault(bus, event))),
  ];
  asking.signal.addEventListener("abort", abort);
  if (!bus.request(access.subject, request)) resolve("absent");
  return promise.finally(() => {
    clearInterval(timer);
    asking.signal.removeEventListener("abort", abort);
    for (const cleanup of cleanups) cleanup();
  });
}

function builderDies(times: number): Fault {
  return new Fault(
    "builder_unreachable",
    `The builder has gone ${times} times during this build.`,
    "Read its journal: it may be running out of memory, which a lower --max-builds mends.",
  );
}
