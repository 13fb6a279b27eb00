// The client's own templates say what a subject is for. A host's list only says whether it listens there.
import { type Address, Name, type Reach, reachOf, subjectsOf, TIERS, type Tier } from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { HostFacts } from "../hosts/host-facts.ts";

const patterns = new Map<string, RegExp>();

/** The tier whose hosts hear a subject. Undefined where it does not say, so that hosts of both may. */
export function tierOfSubject(subject: string, templates: string[]): Tier | undefined {
  // A host, a role or a tenant may be called "test" or "prod" too, so the tier's place in a template comes first.
  const placed = templates.map((template) => patternOf(template).exec(subject)?.[1]);
  const named = TIERS.filter((tier) => (placed.some(Boolean) ? placed : subject.split(".")).includes(tier));
  return named.length === 1 ? named[0] : undefined;
}

export function fitsTemplate(subject: string, templates: string[]): boolean {
  return templates.some((template) => patternOf(template).test(subject));
}

/** Why no subject of this client's reaches the host alone, if none does. */
export function whyUnreachable(host: HostFacts, templates: string[]): string | undefined {
  return subjectFor(host, "host", templates) === undefined ? describeForeignSubjects(host) : undefined;
}

/** A subject that reaches a whole tier. */
export function tierSubject(tier: Tier, templates: string[]): string | undefined {
  return candidates({ hostname: "", tier, role: null }, "tier", templates)[0];
}

export function describeForeignSubjects({ tier }: HostFacts): string {
  return (
    `was not reached: it does not listen where this client's templates put it in tier ${tier}.\n` +
    "If hd-deploy hosts shows the right subjects for it, pass its --deploy-subject templates to this client too."
  );
}

export function subjectFor(host: HostFacts, reach: Reach, templates: string[]): string | undefined {
  if (!v.is(Name, host.hostname)) return undefined;
  const address = { ...host, role: v.is(Name, host.role) ? host.role : null };
  return candidates(address, reach, templates).find((subject) => host.subjects.includes(subject));
}

export function candidates(address: Address, reach: Reach, templates: string[]): string[] {
  // A template that fixes another tier, or names none, could reach past the tier that was meant.
  const inTier = (template: string): boolean =>
    template.includes("<tier>") || template.split(".").includes(address.tier);
  return subjectsOf(
    templates.filter((template) => reachOf(template) === reach && inTier(template)),
    address,
  );
}

function patternOf(template: string): RegExp {
  const sourceOf = (part: string, index: number): string =>
    index % 2 === 0 ? RegExp.escape(part) : part === "tier" ? `(${TIERS.join("|")})` : "[^.]+";
  const pattern =
    patterns.get(template) ??
    new RegExp(
      `^${template
        .split(/<(hostname|tier|role)>/)
        .map(sourceOf)
        .join("")}$`,
    );
  patterns.set(template, pattern);
  return pattern;
}
