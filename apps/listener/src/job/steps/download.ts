import { formatBytes } from "@homelab-deploy/protocol";
import { type Control, download, type Pin, repositoryOf } from "@homelab-deploy/rebuild";
import { askBuilder } from "../../builder/client/ask.ts";
import type { BuilderAccess } from "../../state/formats.ts";
import type { JobContext } from "../context.ts";

const PROGRESS_MS = 1000;

/** Gets this host's system without evaluating it: a builder builds it, and Nix downloads it. */
export async function downloadSystem(
  { commit }: Pin,
  access: BuilderAccess,
  control: Control & { signal: AbortSignal },
  { settings, flake, reporter, env, job }: JobContext,
): Promise<string> {
  const { hostname, flakeAttribute: attribute = hostname } = settings;
  const onLines = (lines: string[]): void => reporter.output(lines);
  const wanted = { hostname, repository: repositoryOf(flake), commit, attribute };
  const { system, cache } = await askBuilder(access, wanted, { signal: control.signal, onLines });

  reporter.phase("download");
  let [shownAt, shown] = [-Infinity, ""];
  const onProgress = (done: number, total: number): void => {
    const line = `downloaded ${formatBytes(done)} of ${formatBytes(total)}, ${formatBytes(total - done)} to go`;
    if (total === 0 || line === shown || (done < total && performance.now() - shownAt < PROGRESS_MS)) return;
    [shownAt, shown] = [performance.now(), line];
    onLines([line]);
  };
  const address = { url: cache.url, publicKey: cache.public_key };
  await download(system, address, { ...control, env, workDir: job.dir.path, onLines, onProgress });
  return system;
}
