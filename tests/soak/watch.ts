// Cheap ways to watch a lab. A round is mostly waiting, and must leave the processor to the other lanes meanwhile.
import type { Peer } from "../lab/peer.ts";

/** Only turns a hang into a failure, however loaded the machine is. */
export const PATIENCE_MS = 180_000;
const ANSWER_MS = 2000;

/** Like `until`, for a condition that costs something to test. */
export async function eventually<T>(condition: () => T | Promise<T>, what: string | (() => string), everyMs = 100) {
  for (const since = performance.now(); performance.now() - since < PATIENCE_MS; await Bun.sleep(everyMs)) {
    const value = await condition();
    if (value) return value as NonNullable<T>;
  }
  throw new Error(`Gave up waiting for ${typeof what === "string" ? what : what()}`);
}

/** Asks web1 until it answers, without starting a client. */
export function query({ nats }: Peer, request: object) {
  const askOnce = () => {
    const { promise, resolve } = Promise.withResolvers();
    const reply_to = `deploy.responses.${crypto.randomUUID()}`;
    const timer = setTimeout(resolve, ANSWER_MS);
    const subscription = nats.subscribe(reply_to, {
      callback: (error, message) => resolve(error ? undefined : message.json()),
    });
    nats.publish("deploy.test.web1", JSON.stringify({ ...request, reply_to }));
    return promise.finally(() => {
      clearTimeout(timer);
      subscription.unsubscribe();
    });
  };
  return eventually(
    async () => {
      const reply = await askOnce();
      return reply?.status === "completed" && reply;
    },
    `an answer to ${JSON.stringify(request)}`,
  );
}

export const stateOf = async (peer: Peer) => (await query(peer, { action: "status" })).state;

/** The newest first. */
export const jobsIn = async (peer: Peer, limit: number) => (await query(peer, { action: "history", limit })).jobs;
