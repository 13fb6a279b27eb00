import { join } from "node:path";
import { type ChangePlan, messageOf, type RequestOf, shortCommit } from "@homelab-deploy/protocol";
import {
  type Commits,
  closureSize,
  compareInMirror,
  compareShallow,
  isShallow,
  type Pin,
  packageChanges,
  unitChanges,
} from "@homelab-deploy/rebuild";
import { targetFor } from "../job/activation/activation.ts";
import type { JobContext } from "../job/context.ts";
import type { Outcome } from "../job/outcome.ts";
import { build, dryActivate } from "../job/steps/build.ts";
import { checkSecrets } from "../job/steps/check-secrets.ts";
import { resolve } from "../job/steps/resolve.ts";
import { Locks } from "../state/locks.ts";

/** Builds a commit, and tells what a switch to it would change. */
export async function plan(request: RequestOf<"plan">, context: JobContext): Promise<Outcome> {
  const { system, hostFile, env, reporter } = context;
  const pin = await resolve(request, context);
  const target = await build(pin, context);
  checkSecrets(targetFor(target, context), "warn", context);
  const { running, profile } = system.snapshot();
  const from = hostFile.originOf(running);
  const orWarn = (error: unknown): null => {
    reporter.warn(`the plan is incomplete: ${messageOf(error)}`);
    return null;
  };
  const sizeChange = async (old: string): Promise<number> =>
    (await closureSize(target, env)) - (await closureSize(old, env));

  // A dry activation runs the commit's scripts as root, which a lock must keep off the host.
  const isLocked = new Locks(context.settings.stateDir).lock() !== undefined;
  if (isLocked)
    reporter.warn("the host is locked, so the dry activation that tells which units would restart was left out");
  const units = isLocked ? [] : unitChanges(await dryActivate(pin, target, context));
  const history: Commits | null = from ? await compare(from, pin, context).catch(orWarn) : { commits: null };
  const plan: ChangePlan = {
    changes: running !== targetFor(target, context).running || profile !== target,
    commits: history?.commits ?? null,
    commits_note: history ? history.note : "unknown: the repository could not be read",
    packages: (running ? await packageChanges(running, target, env).catch(orWarn) : null) ?? [],
    size_change: running ? await sizeChange(running).catch(orWarn) : null,
    units,
    reboot_required: system.rebootRequired(target),
  };
  context.signal.throwIfAborted();
  return {
    message: `A switch to ${shortCommit(pin.commit)} would change ${plan.changes ? "this host" : "nothing"}`,
    plan,
  };
}

function compare(from: Pin, to: Pin, { repository, flake, job }: JobContext): Promise<Commits> {
  return isShallow(flake)
    ? compareShallow(repository, from, to, join(job.dir.path, "shallow.git"))
    : compareInMirror(repository, from, to);
}
