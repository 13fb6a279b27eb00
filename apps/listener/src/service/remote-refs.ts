import { join } from "node:path";
import { Fault, quote } from "@homelab-deploy/protocol";
import { describeRemote, parseFlakeUrl, type Refs, Repository } from "@homelab-deploy/rebuild";
import type { JobSettings } from "../state/formats.ts";

/** Someone is waiting for these answers, and would rather hear soon that there is none. */
const DEADLINE_MS = 10_000;

/** The listener's own look at the repository. However many ask, one git process runs at a time. */
export class RemoteRefs {
  private asking: Promise<Refs> | undefined;

  constructor(private readonly settings: Pick<JobSettings, "flakeUrl" | "stateDir">) {}

  refs(): Promise<Refs> {
    const { flakeUrl, stateDir } = this.settings;
    const options = {
      flake: parseFlakeUrl(flakeUrl),
      mirrorDir: join(stateDir, "mirror.git"),
      env: process.env,
      timeoutMs: DEADLINE_MS,
    };
    this.asking ??= new Repository(options).refs().finally(() => {
      this.asking = undefined;
    });
    return this.asking;
  }

  /** Where a branch points, and the revision that means it and no tag. */
  async tipOf(branch: string): Promise<{ commit: string; revision: string }> {
    const { commits } = await this.refs();
    const ref = `refs/heads/${branch}`;
    const commit = commits.get(ref);
    if (commit) return { commit, revision: commits.has(`refs/tags/${branch}`) ? ref : branch };
    throw new Fault(
      "invalid_revision",
      `No branch ${quote(branch)} in ${describeRemote(parseFlakeUrl(this.settings.flakeUrl))}.`,
      "Push it, or correct the listener's --follow.",
    );
  }
}
