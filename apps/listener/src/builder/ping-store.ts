import { formatDuration } from "@homelab-deploy/protocol";
import { capture, describeExit, type Environment, explainBuild, NIX } from "@homelab-deploy/rebuild";

const DEADLINE_MS = 10_000;

/** Opens the store that `env` names. Returns what is wrong, if anything is. */
export async function pingStore(env: Environment): Promise<string | undefined> {
  const signal = AbortSignal.timeout(DEADLINE_MS);
  try {
    const done = await capture({ argv: [...NIX, "store", "ping", "--option", "download-attempts", "1"], env, signal });
    if (done.code === 0) return undefined;
    return explainBuild(Bun.stripANSI(done.stderr).trim().split("\n")).join("\n") || `nix ${describeExit(done)}.`;
  } catch (error) {
    if (signal.aborted) return `It gives no answer within ${formatDuration(DEADLINE_MS)}.`;
    throw error;
  }
}
