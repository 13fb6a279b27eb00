// NATS limits a message, headers included, to the server's max_payload.
import { BusProblem, formatBytes } from "@homelab-deploy/protocol";

export const DEFAULT_MAX_PAYLOAD = 1024 * 1024;
/** Holds the longest line of a log beside its job's summary, and a request that names a hundred hosts. */
export const MIN_MAX_PAYLOAD = 8 * 1024;
/** A signature's headers take 273 bytes at most. */
export const HEADER_BYTES = 300;

export const RAISE_MAX_PAYLOAD = `Raise max_payload in the server's configuration: the least that works is ${MIN_MAX_PAYLOAD / 1024}KB, and its default is 1MB.`;

export function encodeWithin(message: object, maxPayload: number): Buffer {
  const body = Buffer.from(JSON.stringify(message));
  if (body.length + HEADER_BYTES <= maxPayload) return body;
  throw new BusProblem(
    `A message of ${formatBytes(body.length + HEADER_BYTES)} does not fit NATS's max_payload of ${formatBytes(maxPayload)}.`,
    RAISE_MAX_PAYLOAD,
  );
}
