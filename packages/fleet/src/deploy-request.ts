import type { DeployAction, DeployRequest, Feature, Unaddressed } from "@homelab-deploy/protocol";

export interface DeployOptions {
  action: DeployAction;
  revision: string;
  force: boolean;
  logs: boolean;
}

/** A request, with the features that a host must have to honour it, each by the option that needs it. */
export interface Order {
  request: Unaddressed;
  needs: Partial<Record<Feature, string>>;
}

export function deployRequest({ action, revision, force, logs }: DeployOptions): Order {
  const request: Unaddressed<DeployRequest> = { action, revision, id: crypto.randomUUID(), progress: true };
  if (!force) request.skip_unchanged = true;
  if (logs) request.logs = true;
  return { request, needs: logs ? { logs: "--verbose" } : {} };
}
