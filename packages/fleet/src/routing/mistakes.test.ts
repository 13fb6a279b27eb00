import { expect, test } from "bun:test";
import { templatesUnder } from "@homelab-deploy/protocol";
import { checkSubject } from "./mistakes.ts";

const HOSTS = [{ hostname: "web1", tier: "test", subjects: ["lab.deploy.tests.all", "web1.updates"] }];
const check = (subject) => () => checkSubject(subject, HOSTS, templatesUnder("lab.deploy"));

test("a misspelt tier and a DNS name are refused, under a tenant's prefix too", () => {
  expect(check("lab.deploy.prdo.role.dns")).toThrow("Did you mean lab.deploy.prod.role.dns?");
  expect(check("web1.home.arpa")).toThrow("Did you mean the host web1?");
});

test.each([
  "lab.deploy.tests.all",
  "web1.updates",
  "lab.deploy.test.tset",
  "lab.deploy.staging.all",
  "web1.deploy.test.all",
])("%s may have a listener, and is used as written", (subject) => {
  expect(check(subject)).not.toThrow();
});
