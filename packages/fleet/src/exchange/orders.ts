import type { DeployAction, Feature, JobRequest, Query, RequestOf, Unaddressed } from "@homelab-deploy/protocol";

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
  /** Whether nobody has named that revision, so that a repository without it gives its default branch. */
  orDefault?: boolean | undefined;
  force: boolean;
  logs: boolean;
  noRollback: boolean;
  /** Replaces the hosts' own limit for the build. */
  buildTimeoutMs?: number | undefined;
}

export function deployOrder(deploy: DeployOptions): Order {
  const { id, action, revision, orDefault, force, logs, noRollback, buildTimeoutMs } = deploy;
  const options = { skip_unchanged: !force || undefined, no_rollback: noRollback || undefined };
  return jobOrder({ id, action, revision, or_default: orDefault, ...options, build_timeout_ms: buildTimeoutMs }, logs);
}

/** An old listener would ignore `job` and `mode`, so with either the request is a `revert`, which it rejects. */
export function rollbackOrder(
  fields: Pick<RequestOf<"revert">, "generation" | "job" | "mode">,
  logs: boolean = false,
): Order {
  const mode = fields.mode === "switch" ? undefined : fields.mode;
  const option = (fields.job && "rollback --job") || (mode && "rollback --action");
  const order = jobOrder({ action: option ? "revert" : "rollback", ...fields, mode }, logs);
  return option ? { ...order, needs: { ...order.needs, revert: option } } : order;
}

export function cancelOrder(job: string | undefined, force: boolean): Order {
  const request = { action: "cancel", job, force: force || undefined } as const;
  return { request, needs: force ? { force_cancel: "cancel --force" } : {} };
}

export function jobOrder(request: Unaddressed<JobRequest>, logs: boolean = false): Order {
  return {
    request: { id: crypto.randomUUID(), ...request, progress: true, logs: logs || undefined },
    needs: {
      ...(logs && { logs: "--verbose" }),
      ...(buildTimeoutOf(request) > 0 && { build_timeout: "--build-timeout" }),
    },
  };
}

export function buildTimeoutOf(request: Unaddressed): number {
  return ("build_timeout_ms" in request && request.build_timeout_ms) || 0;
}

/** A query needs no feature check, because a listener that does not know the action rejects it. */
export function queryOrder(request: Unaddressed<Query>, silenceMs?: number): Order {
  return { request, needs: {}, silenceMs };
}
