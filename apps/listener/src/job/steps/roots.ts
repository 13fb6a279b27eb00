import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@homelab-deploy/protocol";
import { addRoots, realPath } from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";

const BUILT = "built";

/** Keeps what the host has now from garbage collection. Called early, it costs the deploy no time. */
export function secureCurrent(context: JobContext): Promise<void> {
  const { running, profile } = context.system.snapshot();
  const paths = [...new Set([running, profile])].filter((path) => path !== null);
  const link = join(rootsDir(context), `${context.job.record.id}.${context.rooted.size}`);
  const root = async (): Promise<void> => {
    mkdirSync(rootsDir(context), { recursive: true });
    if (paths.length > 0) await addRoots(link, paths, context.env);
  };
  const warn = (error: unknown): void =>
    context.reporter.warn(`the way back has no garbage collector root: ${messageOf(error)}`);
  const rooted = context.rooted.get(paths.join()) ?? root().catch(warn);
  context.rooted.set(paths.join(), rooted);
  return rooted;
}

/** Leaves only the roots of the way back, and of a system that was built for a deploy that is still to come. */
export async function pruneRoots(context: JobContext): Promise<void> {
  await Promise.all(context.rooted.values());
  bestEffort(() => {
    const { open, moves } = context.journal.recorded;
    const kept = `${open?.job ?? moves.findLast(({ job }) => job !== null)?.job}.`;
    const { running, profile } = context.system.snapshot();
    const { before } = context.reporter.progress;
    const awaitsDeploy = before === undefined && ![running, profile].includes(keptBuild(context));
    const isKept = (name: string): boolean =>
      name.startsWith(kept) || (name === BUILT && (context.rooted.has(BUILT) || awaitsDeploy));
    for (const name of readdirSync(rootsDir(context))) if (!isKept(name)) rmSync(join(rootsDir(context), name));
  });
}

/** Keeps one built system until a job changes the host, or builds another. */
export async function keepBuilt(system: string, context: JobContext): Promise<void> {
  mkdirSync(rootsDir(context), { recursive: true });
  const rooted = addRoots(join(rootsDir(context), BUILT), [system], context.env).catch((error: unknown) =>
    context.reporter.warn(`the build has no garbage collector root: ${messageOf(error)}`),
  );
  context.rooted.set(BUILT, rooted);
  await rooted;
}

export function keptBuild(context: JobContext): string | null {
  return realPath(join(rootsDir(context), BUILT));
}

/** The way back, and a system that is built and not yet deployed. */
export function rootedSystems(context: JobContext): string[] {
  const dir = rootsDir(context);
  return existsSync(dir) ? readdirSync(dir).flatMap((name) => realPath(join(dir, name)) ?? []) : [];
}

function rootsDir({ settings }: JobContext): string {
  return join(settings.stateDir, "roots");
}
