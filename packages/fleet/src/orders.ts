import type { DeployAction, Feature, JobRequest, Query, Unaddressed } from "@homelab-deploy/protocol";

/** A request, and what it takes to send it. */
export interface Order {
  request: Unaddressed;
  /** The features that a host must have, each with the option that needs it. */
  needs: Partial<Record<Feature, string>>;
  /** How long a host may be silent, where that is not the usual time. */
  silenceMs?: number | undefined;
}

export interface DeployOptions {
  /** The id of the job that activates, on every host. */
  id: string;
  action: DeployAction;
  revision: string;
  force: boolean;
  logs: boolean;
  noRollback: boolean;
}

export function deployOrder({ id, action, revision, force, logs, noRollback }: DeployOptions): Order {
  return jobOrder(
    { id, action, revision, skip_unchanged: !force || undefined, no_rollback: noRollback || undefined },
    logs,
  );
}

export function jobOrder(request: Unaddressed<JobRequest>, logs: boolean = false): Order {
  return {
    request: { id: crypto.randomUUID(), ...request, progress: true, logs: logs || undefined },
    needs: logs ? { logs: "--verbose" } : {},
  };
}

/** A listener that does not know the action rejects it, so it needs nothing checked. */
export function queryOrder(request: Unaddressed<Query>, silenceMs?: number): Order {
  return { request, needs: {}, silenceMs };
}
