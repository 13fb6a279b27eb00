import { setTimeout as sleep } from "node:timers/promises";
import { Bus } from "@homelab-deploy/bus";
import { Fault, messageOf, type Receipt, type Wanted } from "@homelab-deploy/protocol";
import type { BuilderAccess } from "../../state/formats.ts";
import { type Asking, askOnce, isTimeout } from "./attempt.ts";
import { noBuilder } from "./subjects.ts";

/** How long no builder may be there: at first, and once one has been. The latter outlasts a restart under systemd. */
const ABSENCE_MS = { first: 2000, later: 30_000 };
/** A build that kills its builder must not go round for ever. */
const MAX_TAKEOVERS = 3;
const RETRY_MS = 500;
/** NATS picks a builder at random, so it takes many tries to be sure that no trusted one is there. */
const UNTRUSTED_RETRY_MS = 100;

type Options = Asking & { absenceMs?: number };

/** Has a builder build this host's system. It uses a connection of its own, since the job outlives the listener. */
export async function askBuilder(
  access: BuilderAccess,
  wanted: Wanted & { hostname: string },
  options: Options,
): Promise<Receipt> {
  const bus = new Bus(access.bus);
  try {
    await bus.connect().catch((error: unknown) => {
      throw new Fault("builder_unreachable", messageOf(error));
    });
    bus.observe(({ type }) => {
      if (type === "disconnected") options.onLines(["this host has lost NATS; waiting for it..."]);
      if (type === "connected") options.onLines(["NATS is back"]);
    });
    return await askUntilBuilt(bus, access, wanted, options).catch((error: unknown) => {
      throw isTimeout(error) && !bus.connected ? natsLost() : error;
    });
  } finally {
    // The cancel has to leave before the connection closes.
    await Promise.race([bus.flush(), sleep(RETRY_MS)]);
    bus.close();
  }
}

async function askUntilBuilt(
  bus: Bus,
  access: BuilderAccess,
  wanted: Wanted & { hostname: string },
  { absenceMs = ABSENCE_MS.first, ...asking }: Options,
): Promise<Receipt> {
  const losses = { stopped: 0, died: 0 };
  for (let giveUpAt = performance.now() + absenceMs; ; ) {
    asking.signal.throwIfAborted();
    const attempt = await askOnce(bus, access, wanted, asking);
    const { outcome } = attempt;
    if (outcome === "built") return attempt.receipt;
    if (outcome === "stopped" || outcome === "died") {
      losses[outcome]++;
      if (losses.stopped + losses.died > MAX_TAKEOVERS) throw builderLostTooOften(losses);
      asking.onLines(["the builder has gone; asking again..."]);
    }
    if (outcome === "stopped" || outcome === "died" || outcome === "offline")
      giveUpAt = performance.now() + ABSENCE_MS.later;
    else if (performance.now() > giveUpAt) throw "fault" in attempt ? attempt.fault : noBuilder(access);
    await sleep(outcome === "untrusted" ? UNTRUSTED_RETRY_MS : RETRY_MS);
  }
}

function builderLostTooOften({ stopped, died }: { stopped: number; died: number }): Fault {
  if (died > stopped) {
    return new Fault(
      "builder_unreachable",
      `The builder has gone ${stopped + died} times during this build.`,
      "Read its journal: it may be running out of memory, which a lower --max-builds mends.",
    );
  }
  return new Fault(
    "builder_unreachable",
    `The builder was told to stop ${stopped} times during this build.`,
    "Deploy again once nothing restarts it any more.",
  );
}

function natsLost(): Fault {
  return new Fault(
    "timeout",
    "This host lost NATS while it waited for the builder, and the build's time ran out. Nothing has changed.",
    "Check the NATS server and this host's way to it, and deploy again.",
  );
}
