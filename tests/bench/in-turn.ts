// Thousands of listeners that take a broadcast at once would stall their one process, and with it their connections.
import { setImmediate } from "node:timers/promises";
import { Bus } from "@homelab-deploy/bus";

/** Between two batches, timers and sockets are served. */
const BATCH = 16;

/** Runs in the listeners' process, which then prints "busy" and "idle" to stderr. */
export function takeMessagesInTurn() {
  const waiting: (() => void)[] = [];
  let busy = false;
  const drain = async () => {
    busy = true;
    console.error("busy");
    do {
      await setImmediate();
      for (const deliver of waiting.splice(0, BATCH)) deliver();
    } while (waiting.length > 0);
    busy = false;
    console.error("idle");
  };
  const { subscribe } = Bus.prototype;
  Bus.prototype.subscribe = function (subject, receive, ...more) {
    const enqueue = (delivery) => {
      waiting.push(() => receive(delivery));
      if (!busy) void drain();
    };
    return subscribe.call(this, subject, enqueue, ...more);
  };
}
