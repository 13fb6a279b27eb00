import * as v from "valibot";
import { Subject, type Tier } from "./names.ts";

const DEFAULT_ROOT = "deploy";
export const DEFAULT_DISCOVER_SUBJECT = `${DEFAULT_ROOT}.discover`;
export const DEFAULT_RESPONSE_PREFIX = `${DEFAULT_ROOT}.responses`;
export const DEFAULT_TEMPLATES = templatesUnder(DEFAULT_ROOT);

export interface Address {
  hostname: string;
  tier: Tier;
  role: string | null;
}

/** Whom a template's subject reaches. */
export type Reach = "host" | "role" | "tier";

export const Template = v.pipe(
  v.string(),
  v.check((template) => {
    const subject = expand(template, { hostname: "h", tier: "test", role: "r" });
    return v.is(Subject, subject) && !subject.includes("<");
  }, "must be a subject without wildcards, whose only placeholders are <hostname>, <tier> and <role>."),
);

export function templatesUnder(root: string): string[] {
  return [`${root}.<tier>.<hostname>`, `${root}.<tier>.all`, `${root}.<tier>.role.<role>`];
}

/** What a tenant's subjects start with: `lab.deploy` for `lab.deploy.discover`. */
export function rootOf(discoverSubject: string): string {
  return discoverSubject.includes(".") ? discoverSubject.slice(0, discoverSubject.lastIndexOf(".")) : DEFAULT_ROOT;
}

export function responsePrefixFor(discoverSubject: string): string {
  return `${rootOf(discoverSubject)}.responses`;
}

/** A host's subjects. A host without a role skips the templates that need one. */
export function subjectsOf(templates: readonly string[], host: Address): string[] {
  const usable = templates.filter((template) => host.role !== null || !template.includes("<role>"));
  return [...new Set(usable.map((template) => expand(template, host)))];
}

export function reachOf(template: string): Reach {
  if (template.includes("<hostname>")) return "host";
  return template.includes("<role>") ? "role" : "tier";
}

export function isUnder(subject: string, prefixes: readonly string[]): boolean {
  return prefixes.some((prefix) => subject.startsWith(`${prefix}.`));
}

function expand(template: string, host: Address): string {
  return template.replace(/<(hostname|tier|role)>/g, (_, field: keyof Address) => host[field] ?? "");
}
