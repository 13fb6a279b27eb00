import { expect, test } from "bun:test";
import * as fc from "fast-check";
import * as v from "valibot";
import { holds, trickyText } from "../../../tests/lab/properties.ts";
import {
  DEFAULT_TEMPLATES,
  Fault,
  Name,
  openEnvelope,
  parseAnnouncement,
  parseRequest,
  parseResponse,
  Revision,
  subjectsOf,
} from "./index.ts";

const encode = (value) => Buffer.from(JSON.stringify(value));

test("any bytes are parsed or refused, never a crash", () => {
  holds(
    fc.property(fc.oneof(fc.uint8Array(), fc.jsonValue().map(encode)), (bytes) => {
      expect(openEnvelope(bytes, ["deploy.responses"])).toHaveProperty("unanswerable");
      expect([parseResponse(bytes), parseAnnouncement(bytes)]).toEqual([undefined, undefined]);
    }),
  );
});

test("a request with any values is taken whole or refused with a code", () => {
  const field = (good) => fc.oneof(fc.constant(good), trickyText, fc.jsonValue());
  holds(
    fc.property(fc.record({ action: field("switch"), revision: field("master"), id: field("a1") }), (fields) => {
      let outcome: unknown;
      try {
        outcome = parseRequest({ body: { ...fields, reply_to: "deploy.responses.a" }, size: 1 });
      } catch (error) {
        expect(error).toBeInstanceOf(Fault);
        expect(error.code).toStartWith("invalid_");
        return;
      }
      expect(outcome).toMatchObject(fields);
    }),
  );
});

test("a host answers only on one plain subject under its prefix", () => {
  holds(
    fc.property(trickyText, (tail) => {
      const { replyTo } = openEnvelope(encode({ reply_to: `deploy.responses${tail}` }), ["deploy.responses"]);
      if (replyTo) expect(replyTo).toMatch(/^deploy\.responses(\.[^\s.*>]+)+$/);
    }),
  );
});

test("git takes every revision that we do, as a name and not an option", () => {
  const accepted = trickyText.filter((text) => v.is(Revision, text));
  holds(
    fc.property(accepted, (revision) => {
      expect(revision).toMatch(/^\w[\w./-]*$/);
      expect(Bun.spawnSync(["git", "check-ref-format", `refs/heads/${revision}`]).exitCode).toBe(0);
    }),
    200,
  );
});

test("a name is always one token of a subject", () => {
  holds(
    fc.property(
      trickyText.filter((text) => v.is(Name, text)),
      (name) => {
        const tokens = subjectsOf(DEFAULT_TEMPLATES, { hostname: name, tier: "test", role: name }).map((subject) =>
          subject.split("."),
        );
        expect(tokens).toEqual([
          ["deploy", "test", name],
          ["deploy", "test", "all"],
          ["deploy", "test", "role", name],
        ]);
      },
    ),
  );
});

test("a response keeps the base keys and drops what it cannot read", () => {
  const response = parseResponse(encode({ hostname: "a", status: "completed", error: "", generation: "x", later: 1 }));
  expect(JSON.parse(JSON.stringify(response))).toEqual({
    hostname: "a",
    status: "completed",
    error: null,
    message: "",
  });
  expect(parseResponse(encode({ hostname: "a", status: "completed", error: { odd: 1 } })).error).toBe("unknown");
  expect(parseResponse(encode({ hostname: "a b", status: "completed" }))).toBeUndefined();
});
