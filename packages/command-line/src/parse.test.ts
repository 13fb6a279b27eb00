import { expect, test } from "bun:test";
import { UsageProblem } from "@homelab-deploy/protocol";
import * as fc from "fast-check";
import * as v from "valibot";
import { holds, trickyText } from "../../../tests/lab/properties.ts";
import {
  Duration,
  formatLogLine,
  NatsUrls,
  optional,
  parseConfig,
  readFlags,
  repeated,
  scan,
  toggle,
} from "./index.ts";

const flags = {
  name: optional(v.string(), { hint: "N", about: "" }),
  arg: repeated(v.string(), { hint: "A", about: "", dashes: true }),
  force: toggle(""),
};
const read = (args, env = {}) => readFlags(flags, scan(args, flags), env);

test("repeated values arrive whole and in order, from flags or the environment", () => {
  holds(
    fc.property(fc.array(trickyText), (values) => {
      expect(read(values.flatMap((value) => ["--arg", value])).arg).toEqual(values);
      expect(read([], { HOMELAB_DEPLOY_ARG: JSON.stringify(values) }).arg).toEqual(values);
    }),
  );
});

test("any unknown flag is an error", () => {
  holds(
    fc.property(
      trickyText.filter((text) => /^\w/.test(text)),
      fc.constantFrom("-", "--"),
      (text, dashes) => {
        expect(() => read([dashes + text])).toThrow(UsageProblem);
      },
    ),
  );
});

test("a toggle takes true or false, and nothing else", () => {
  expect([read(["--force=false"]).force, read([], { HOMELAB_DEPLOY_FORCE: "1" }).force]).toEqual([false, true]);
  expect(() => read(["--force=maybe"])).toThrow("must be true or false");
});

test("durations and URLs are read as people type them", () => {
  expect(["90", "90s", "1.5m", " 1M 30S", "90000ms"].map((text) => v.parse(Duration, text))).toEqual(
    Array(5).fill(90_000),
  );
  expect(["0", "-1", "", "5 minutes", "1e3", "99d"].filter((text) => v.is(Duration, text))).toEqual([]);
  expect(v.parse(NatsUrls, "a, NATS://B:1/,tls://[::1],")).toEqual(["nats://a:4222", "nats://b:1", "tls://[::1]:4222"]);
});

test("any config text is read or refused with the file's name", () => {
  holds(
    fc.property(fc.constantFrom("", "branch = ", "[aliases]\na = ", "[hosts.a]\n"), trickyText, (start, rest) => {
      try {
        return parseConfig(start + rest, "x.toml").file === "x.toml";
      } catch (error) {
        return error instanceof UsageProblem && error.message.includes("x.toml");
      }
    }),
  );
});

test("no value can forge a log line or a field", () => {
  holds(
    fc.property(trickyText, (value) => {
      expect(formatLogLine("logfmt", { a: value, b: 1 })).toMatch(/^a=([^\s"=]+|"([^"\\\n]|\\.)*") b=1$/);
    }),
  );
});
