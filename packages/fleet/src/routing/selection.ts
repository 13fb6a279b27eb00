import { hasLabels, type Labels, quote, type Tier, UsageProblem } from "@homelab-deploy/protocol";
import type { HostFacts } from "../hosts/host-facts.ts";

/** Whom the user named. Subjects and patterns add up; tier, role and labels narrow. */
export interface Selection {
  subjects: string[];
  /** Hostnames and globs. */
  patterns: string[];
  tier: Tier | undefined;
  all: boolean;
  role: string | undefined;
  labels: Labels;
  /** The request changes nothing, so no target may mean every host, and a first sighting is trusted. */
  reading?: boolean;
  /** Hostnames and globs to leave out. */
  exclude?: string[];
  /** Only hosts that discovery finds will get the request, so it must find them all. */
  thorough?: boolean;
  /** Nothing is sent but discovery, so what hosts say of prod stays unchecked. */
  dryRun?: boolean;
  /** Instead of all the above: the hosts of an earlier request, each with the subject on which it was asked. */
  earlier?: ReadonlyMap<string, string>;
}

export const NO_SELECTION: Selection = {
  subjects: [],
  patterns: [],
  tier: undefined,
  all: false,
  role: undefined,
  labels: {},
};

/** Refuses a selection that is empty or could be read two ways. */
export function checkSelection(selection: Selection): void {
  const { subjects, patterns, tier, all, role } = selection;
  const labelled = Object.keys(selection.labels).length > 0;
  const named = subjects.length + patterns.length > 0 || selection.earlier !== undefined;
  if (!selection.reading && !named && !all && !role && !labelled) {
    throw new UsageProblem(
      "No target is named.",
      "Name a host, subject or alias, or pass --tier with --all or --role, or --label.",
    );
  }
  if (all && (named || role))
    throw new UsageProblem(`--all cannot go with ${named ? "a target" : "--role"}.`, "Keep one.");
  if (!selection.reading && !tier && (all || (role && !named))) {
    throw new UsageProblem(`${all ? "--all" : "--role"} needs a tier.`, "Add --tier test or --tier prod.");
  }
  for (const subject of subjects) {
    if (role || labelled) {
      throw new UsageProblem(
        `--role and --label cannot narrow ${subject}, which reaches all its hosts.`,
        "Use --tier instead of it.",
      );
    }
    if (tier && !subject.split(".").includes(tier)) {
      throw new UsageProblem(`${quote(subject)} is not a subject of --tier ${tier}.`, "Keep one of the two.");
    }
  }
}

/** A whole tier or role, which one message reaches. */
export function isBroadcast({ subjects, patterns, labels, exclude = [] }: Selection): boolean {
  return subjects.length + patterns.length + exclude.length + Object.keys(labels).length === 0;
}

export function isByName({ subjects, patterns, earlier }: Selection): boolean {
  if (earlier) return true;
  return subjects.length === 0 && patterns.length > 0 && !patterns.some(isGlob);
}

/** Whether the hosts must be known before anything is sent, because only discovery can name them. */
export function isOpenEnded(selection: Selection): boolean {
  if (selection.thorough || selection.exclude?.length) return true;
  return (
    selection.patterns.some(isGlob) || (selection.patterns.length === 0 && Object.keys(selection.labels).length > 0)
  );
}

/** Whether a host is chosen by its name, tier, role and labels. Subjects choose for themselves. */
export function isChosen(selection: Selection, host: HostFacts): boolean {
  const { subjects, patterns, tier, role, labels, earlier } = selection;
  if (earlier) return earlier.has(host.hostname);
  const named = subjects.length + patterns.length === 0 || patterns.some((pattern) => matches(pattern, host.hostname));
  return named && (!tier || host.tier === tier) && (!role || host.role === role) && hasLabels(host.labels, labels);
}

export function isExcluded({ exclude = [] }: Selection, hostname: string): boolean {
  return exclude.some((pattern) => matches(pattern, hostname));
}

export function isReached(selection: Selection, host: HostFacts): boolean {
  return isChosen(selection, host) || selection.subjects.some((subject) => host.subjects.includes(subject));
}

export function matches(pattern: string, hostname: string): boolean {
  return isGlob(pattern) ? new Bun.Glob(pattern).match(hostname) : pattern === hostname;
}

export function isGlob(pattern: string): boolean {
  return /[*?[{]/.test(pattern);
}

/**
 * The role and labels that a host has to check itself, because another host may have claimed them for it in discovery.
 */
export function expectationOf(selection: Selection): { role: string | undefined; labels: Labels } | undefined {
  const { role, labels } = selection;
  return isBroadcast(selection) || (!role && Object.keys(labels).length === 0) ? undefined : { role, labels };
}
