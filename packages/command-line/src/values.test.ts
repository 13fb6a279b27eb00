import { expect, test } from "bun:test";
import * as v from "valibot";
import { NatsUrls } from "./values.ts";

test("a NATS URL gets its scheme's port, and only a WebSocket's may have a path", () => {
  expect(v.parse(NatsUrls, "A, tls://a, WSS://A/Nats, ws://a/, wss://a:80, ws://[::1]:8080/a/b")).toEqual([
    "nats://a:4222",
    "tls://a:4222",
    "wss://a:443/Nats",
    "ws://a:80",
    "wss://a:80",
    "ws://[::1]:8080/a/b",
  ]);
  expect(["nats://a/b", "wss://a/?token=1", "wss://me:pw@a", "https://a"].filter((url) => v.is(NatsUrls, url))).toEqual(
    [],
  );
});
