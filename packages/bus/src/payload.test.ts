import { expect, test } from "bun:test";
import { keyPairOf } from "./ed25519.ts";
import { createSeed } from "./key.ts";
import { encodeWithin, HEADER_BYTES, MIN_MAX_PAYLOAD } from "./payload.ts";
import { digestOf, signAnswer, signRequest } from "./signature.ts";

test("the room for headers holds either signature", () => {
  const key = { ...keyPairOf(createSeed().seed), jwt: undefined, isSshKey: false };
  for (const headers of [signAnswer(key, digestOf({}), Buffer.of()), signRequest(key, "a", Buffer.of())])
    expect(headers.encode().length).toBeLessThanOrEqual(HEADER_BYTES);
});

test("a rollout's largest step fits the floor, and below it the error names the floor", () => {
  const id = crypto.randomUUID();
  const step = {
    ...{ action: "activate", mode: "switch", id, lease: id, revision: "r".repeat(255), commit: "c".repeat(40) },
    ...{ progress: true, logs: true, reboot: "if-needed", reboot_timeout_ms: 600_000, skip_unchanged: true },
    reply_to: `deploy.responses.${"U".repeat(56)}.${id}`,
    hosts: Array(100).fill("h".repeat(63)),
  };
  expect(JSON.parse(`${encodeWithin(step, MIN_MAX_PAYLOAD)}`)).toEqual(step);
  expect(() => encodeWithin(step, 4096)).toThrow(/max_payload of 4 KiB.*\n.*least that works is 8KB/);
});
