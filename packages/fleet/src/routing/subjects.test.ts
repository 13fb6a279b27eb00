import { expect, test } from "bun:test";
import { templatesUnder } from "@homelab-deploy/protocol";
import { tierOfSubject } from "./subjects.ts";

test.each([
  ["deploy.test.prod", "test"],
  ["deploy.test.role.prod", "test"],
  ["prod.deploy.test.all", "test"],
  ["deploy.prod.test", "prod"],
  ["custom.prod.everyone", "prod"],
  ["custom.prod.test", undefined],
  ["custom.everyone", undefined],
])("%s is a subject of %s", (subject, tier) => {
  expect(tierOfSubject(subject, [...templatesUnder("prod.deploy"), ...templatesUnder("deploy")])).toBe(tier);
});
