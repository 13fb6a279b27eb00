import { fleetSettings, type Values } from "@homelab-deploy/command-line";
import { Fleet, type Observer, type ReachHosts, RecordStore, type StoredRollout } from "@homelab-deploy/fleet";
import { UsageProblem } from "@homelab-deploy/protocol";
import type { Context } from "./command.ts";
import { printWarnings } from "./render/messages.ts";
import { namesTarget } from "./selection.ts";
import type { targetFlags } from "./with-target.ts";

type JobValues = Values<typeof targetFlags> & { job: string | undefined };

/** The record that --job names, if a client of this user has kept one. */
export function findRecord(values: JobValues, { config, env }: Context): StoredRollout | undefined {
  if (!values.job) return undefined;
  // Records need no inventory. It is read once, for the hosts, because `--inventory <(…)` cannot be read twice.
  return new RecordStore(fleetSettings("hd-deploy", { ...values, inventory: undefined }, config, env)).find(values.job);
}

/** The deploy that --job names, where no target narrows it. */
export function wholeDeploy(values: JobValues, context: Context): StoredRollout | undefined {
  return isNarrowed(context) ? undefined : findRecord(values, context);
}

/** For a command that changes hosts, and so cannot ask them all instead. */
export function requireTargetOrRecord(values: JobValues, context: Context): StoredRollout | undefined {
  const stored = wholeDeploy(values, context);
  if (stored || !values.job || isNarrowed(context)) return stored;
  throw new UsageProblem(
    `No target is named, and this user has no record of a deploy ${values.job}.`,
    "Name its hosts too, such as --tier prod --all.",
  );
}

export function reachWith(values: JobValues, context: Context, observer: Observer = printWarnings): ReachHosts {
  const settings = fleetSettings("hd-deploy", values, context.config, context.env);
  return Fleet.reach(settings, observer, context.signal);
}

function isNarrowed(context: Context): boolean {
  return namesTarget(context) || context.given.has("tier");
}
