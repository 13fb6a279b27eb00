import { Fault, formatBytes } from "@homelab-deploy/protocol";
import { CacheAway, type Control, download, type Pin, repositoryOf } from "@homelab-deploy/rebuild";
import { askBuilder } from "../../builder/client/ask.ts";
import type { BuilderAccess } from "../../state/formats.ts";
import type { JobContext } from "../context.ts";

const PROGRESS_MS = 1000;
const MAX_DOWNLOADS = 3;
/** How long a builder whose cache broke off may take to come back. This outlasts a restart under systemd. */
const RESTART_MS = 15_000;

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
  const asking = { signal: control.signal, onLines };
  let receipt = await askBuilder(access, wanted, asking);

  reporter.phase("download");
  let [shownAt, shown] = [-Infinity, ""];
  const onProgress = (done: number, total: number): void => {
    const line = `downloaded ${formatBytes(done)} of ${formatBytes(total)}, ${formatBytes(total - done)} to go`;
    if (total === 0 || line === shown || (done < total && performance.now() - shownAt < PROGRESS_MS)) return;
    [shownAt, shown] = [performance.now(), line];
    onLines([line]);
  };
  for (let downloads = 1; ; downloads++) {
    const { system, cache } = receipt;
    const address = { url: cache.url, publicKey: cache.public_key };
    try {
      await download(system, address, { ...control, env, workDir: job.dir.path, onLines, onProgress });
      return system;
    } catch (failure) {
      if (!(failure instanceof CacheAway) || downloads === MAX_DOWNLOADS) throw failure;
      onLines(["the download has failed; asking the builder again..."]);
      // The next receipt may name another builder's cache. Without one, the download is what has failed.
      receipt = await askBuilder(access, wanted, { ...asking, absenceMs: RESTART_MS }).catch((error: unknown) => {
        throw error instanceof Fault && error.code === "builder_unreachable" ? failure : error;
      });
    }
  }
}
