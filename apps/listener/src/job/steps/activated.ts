import { changesRunningSystem, type DeployAction, Fault, setsProfile } from "@homelab-deploy/protocol";
import { isImpure, type Snapshot, specialisationsOf } from "@homelab-deploy/rebuild";

interface Activation {
  action: DeployAction;
  target: string;
  before: Snapshot;
  after: Snapshot;
  rebuildArgs: string[];
}

/** Throws unless the host has what nixos-rebuild claims to have given it. Returns that system. */
export function checkActivated({ action, target, before, after, rebuildArgs }: Activation): string {
  const part = setsProfile(action) ? "profile" : "running";
  // An impure flake may give another system each time, so there any new one is taken for the one meant.
  const meant = (isImpure(rebuildArgs) && after[part] !== before[part] && after[part]) || target;
  const specialised = rebuildArgs.some((arg) => /^(-c$|--specialisation\b)/.test(arg)) ? specialisationsOf(meant) : [];

  if (setsProfile(action) && after.profile !== meant)
    throw notActivated(action, "its boot default is", after.profile, meant);
  if (changesRunningSystem(action) && ![meant, ...specialised].includes(after.running ?? "")) {
    throw notActivated(action, "it runs", after.running, meant);
  }
  return meant;
}

function notActivated(action: DeployAction, verb: string, found: string | null, meant: string): Fault {
  return new Fault(
    "not_activated",
    `nixos-rebuild ${action} succeeded, but ${verb} ${found ?? "no system"} and not ${meant}.`,
    "Check that nothing else switches this host, and the listener's --rebuild-arg.",
  );
}
