// A subject without a listener is more often a typing mistake than a gap in the server's permissions.
import { DeniedProblem, didYouMean, nearest, quote, TIERS, UsageProblem } from "@homelab-deploy/protocol";
import { SubjectDenied } from "../exchange/inbox.ts";
import type { HostFacts } from "../hosts/host-facts.ts";
import { fitsTemplate, tierOfSubject } from "./subjects.ts";

/** Refuses a misspelt tier and a host's DNS name. Any other subject may reach a listener that discovery misses. */
export function checkSubject(subject: string, hosts: HostFacts[], templates: string[]): void {
  if (tierOfSubject(subject, templates) || hosts.some((host) => host.subjects.includes(subject))) return;
  const parts = subject.split(".");
  for (const [index, part] of parts.entries()) {
    const tier = nearest(part, TIERS);
    const meant = tier && parts.with(index, tier).join(".");
    if (meant && meant !== subject && fitsTemplate(meant, templates))
      throw new UsageProblem(
        `${quote(part)} in ${subject} is no tier. Did you mean ${meant}?`,
        `The tiers are ${TIERS.join(" and ")}.`,
      );
  }
  const host = hosts.find(({ hostname }) => hostname === parts[0]);
  if (host && !templates.some((template) => template.startsWith(`${host.hostname}.`)))
    throw new UsageProblem(
      `No host listens on ${subject}: a target with a dot is a NATS subject. Did you mean the host ${host.hostname}?`,
      `Name it without its domain, as in: hd-deploy deploy ${host.hostname}`,
    );
}

/**
 * Rewords a denial for a subject that fits no template and has no listener: that is a typing mistake, and not a lack of
 * rights.
 */
export function explainDenial(problem: Error | undefined, hosts: HostFacts[], templates: string[]): Error | undefined {
  if (!(problem instanceof SubjectDenied)) return problem;
  const subjects = new Set(hosts.flatMap((host) => host.subjects));
  if (subjects.has(problem.subject) || fitsTemplate(problem.subject, templates)) return problem;
  return new DeniedProblem(
    `No host is known to listen on ${problem.subject}, and NATS does not let this key publish to it.${didYouMean(problem.subject, subjects)}`,
    "A target with a dot is a NATS subject. hd-deploy hosts lists the hosts' names and subjects.",
  );
}
