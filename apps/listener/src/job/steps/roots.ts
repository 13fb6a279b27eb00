import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@homelab-deploy/protocol";
import { addRoots, realPath } from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { Host } from "../host.ts";

const BUILT = "built";

/** Keeps what the host has now from garbage collection. Called early, it costs the deploy no time. */
export function secureCurrent(host: Host): Promise<void> {
  const { running, profile } = host.system.snapshot();
  const paths = [...new Set([running, profile])].filter((path) => path !== null);
  const link = join(rootsDir(host), `${rootName(host)}.${host.rooted.size}`);
  const root = async (): Promise<void> => {
    mkdirSync(rootsDir(host), { recursive: true });
    if (paths.length > 0) await addRoots(link, paths, host.env);
  };
  const warn = (error: unknown): void =>
    host.reporter.warn(`the way back has no garbage collector root: ${messageOf(error)}`);
  const rooted = host.rooted.get(paths.join()) ?? root().catch(warn);
  host.rooted.set(paths.join(), rooted);
  return rooted;
}

/** Leaves only the roots of the way back. */
export async function pruneRoots(host: Host): Promise<void> {
  await Promise.all(host.rooted.values());
  bestEffort(() => {
    const kept = `${host.memory.read().previous?.root}.`;
    for (const name of readdirSync(rootsDir(host))) if (!name.startsWith(kept)) rmSync(join(rootsDir(host), name));
  });
}

/** Keeps one built system until the next job. */
export async function keepBuilt(system: string, host: Host): Promise<void> {
  mkdirSync(rootsDir(host), { recursive: true });
  await addRoots(join(rootsDir(host), BUILT), [system], host.env).catch((error: unknown) =>
    host.reporter.warn(`the build has no garbage collector root: ${messageOf(error)}`),
  );
}

export function keptBuild(host: Host): string | null {
  return realPath(join(rootsDir(host), BUILT));
}

function rootsDir({ settings }: Host): string {
  return join(settings.stateDir, "roots");
}

export function rootName({ job }: Host): string {
  return job.record.id;
}
