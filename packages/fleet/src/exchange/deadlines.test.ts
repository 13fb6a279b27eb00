import { expect, test } from "bun:test";
import { reasonToGiveUp } from "./deadlines.ts";

const MINUTE = 60_000;
const at = (now) => ({ now, sentAt: 0, firstAnswerMs: 500, silenceMs: 30_000 });
const started = (heardAt) => ({ hostname: "a", heardAt, response: { status: "started" } });

test("a host with heartbeats is given up after 30 s of silence", () => {
  const host = { features: ["progress"] };
  expect(reasonToGiveUp(started(0), host, at(29_999))).toBeUndefined();
  expect(reasonToGiveUp(started(0), host, at(30_000))).toContain("went silent");
});

test("a base listener gets 15 minutes", () => {
  expect(reasonToGiveUp(started(0), {}, at(14 * MINUTE))).toBeUndefined();
  expect(reasonToGiveUp(started(0), {}, at(15 * MINUTE))).toBe("gave no result within 15m");
});

test("a host's own later deadline counts", () => {
  const host = { features: ["progress"], deadline_ms: 60 * MINUTE };
  expect(reasonToGiveUp(started(60 * MINUTE), host, at(60 * MINUTE))).toBeUndefined();
  expect(reasonToGiveUp(started(61 * MINUTE), host, at(61 * MINUTE))).toContain("gave no result");
});
