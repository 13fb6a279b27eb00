import { type ChangePlan, messageOf, shortCommit } from "@homelab-deploy/protocol";
import { closureSize, commitsBetween, packageChanges, unitChanges } from "@homelab-deploy/rebuild";
import type { Host } from "../host.ts";
import type { Outcome } from "../outcome.ts";
import { build, dryActivate } from "../steps/build.ts";
import { resolve } from "../steps/resolve.ts";

/** Builds a commit, and tells what a switch to it would change. */
export async function plan(revision: string, host: Host): Promise<Outcome> {
  const { system, memory, repository, env, reporter } = host;
  const pin = await resolve({ revision }, host);
  const target = await build(pin, host);
  const { running, profile } = system.snapshot();
  const from = memory.originOf(running)?.commit;
  const orWarn = (error: unknown): null => {
    reporter.warn(`the plan is incomplete: ${messageOf(error)}`);
    return null;
  };
  const sizeChange = async (old: string): Promise<number> =>
    (await closureSize(target, env)) - (await closureSize(old, env));

  const units = unitChanges(await dryActivate(pin, host));
  const plan: ChangePlan = {
    changes: running !== target || profile !== target,
    commits: from ? await commitsBetween(repository, from, pin.commit).catch(orWarn) : null,
    packages: (running ? await packageChanges(running, target, env).catch(orWarn) : null) ?? [],
    size_change: running ? await sizeChange(running).catch(orWarn) : null,
    units,
    reboot_required: system.rebootRequired(target),
  };
  host.signal.throwIfAborted();
  return {
    message: `A switch to ${shortCommit(pin.commit)} would change ${plan.changes ? "this host" : "nothing"}`,
    plan,
  };
}
