import type { Route } from "../routing/routes.ts";

/** Keeps a list of hosts within the size of a request. */
export const MAX_NAMES_PER_REQUEST = 100;

/** A route as one request uses it. Each has its own reply subjects, so that a host can only speak for those on its subject. */
export interface Channel extends Route {
  inbox: string;
  resultInbox?: string;
  /** The request names its hosts, and the others on the subject ignore it. */
  filtered: boolean;
}

export function openChannels(routes: Route[], only: string[] | undefined, newInbox: () => string): Channel[] {
  if (!only) return routes.map((route) => ({ ...route, inbox: newInbox(), filtered: false }));
  const waiting = new Set(only);
  return routes.flatMap(({ subject, tier, hostnames }) =>
    inBatches([...waiting].filter((name) => hostnames.has(name) && waiting.delete(name))).map((names) => ({
      subject,
      tier,
      hostnames: new Set(names),
      shared: false,
      inbox: newInbox(),
      filtered: true,
    })),
  );
}

export function inBatches(names: string[]): string[][] {
  const count = Math.ceil(names.length / MAX_NAMES_PER_REQUEST);
  return Array.from({ length: count }, (_, index) =>
    names.slice(index * MAX_NAMES_PER_REQUEST, (index + 1) * MAX_NAMES_PER_REQUEST),
  );
}
