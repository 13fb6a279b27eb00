import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { readTextFile } from "@homelab-deploy/command-line";
import { replaceFile } from "@homelab-deploy/files";
import { Commit, JobId, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";

const Push = v.object({
  hook: v.string(),
  /** The branch's tip where absent. */
  commit: v.optional(Commit),
  /** CI has asked for it. A forge's event may be a repeat, and CI's never is. */
  requested: v.optional(v.boolean()),
  /** The id of its deploy, from before anything is sent. */
  id: v.optional(JobId),
  attempts: v.optional(v.number(), 0),
  /** An attempt was under way when the service stopped. */
  working: v.optional(v.boolean()),
  /**
   * CI has asked for the branch, and `commit` was its tip then. The first attempt deploys it even to a host with a
   * later commit.
   */
  asTip: v.optional(v.boolean()),
});
export type Push = v.InferOutput<typeof Push>;

const Handled = v.object({ commit: Commit, id: v.optional(JobId) });
export type Handled = v.InferOutput<typeof Handled>;

// Started pushes have a list of their own, because an older release would deploy those in `pending` from the beginning.
const Stored = v.object({
  version: v.literal(1),
  pending: v.array(Push),
  deployed: v.record(v.string(), Commit),
  started: v.optional(v.array(Push), []),
  handled: v.optional(v.record(v.string(), v.array(Handled)), {}),
});

export interface Content {
  pushes: Push[];
  /** By entry, the commits that hosts have been asked to run. The latest is last. */
  handled: Record<string, Handled[]>;
}

/** The pushes that were acknowledged and are not finished, and those that were. A deploy may restart this very service. */
export class Backlog {
  private readonly file: string;

  constructor(stateDir: string) {
    this.file = join(stateDir, "webhook-backlog.json");
  }

  read(): Content {
    const stored = v.safeParse(Stored, parseJson(readTextFile(this.file, "")));
    if (!stored.success) return { pushes: [], handled: {} };
    const { pending, started, deployed, handled } = stored.output;
    for (const [hook, commit] of Object.entries(deployed)) handled[hook] ??= [{ commit }];
    return { pushes: [...started, ...pending], handled };
  }

  write({ pushes, handled }: Content): void {
    const content = {
      version: 1,
      pending: pushes.filter(({ id }) => !id),
      deployed: Object.fromEntries(Object.entries(handled).map(([hook, all]) => [hook, all.at(-1)?.commit])),
      started: pushes.filter(({ id }) => id),
      handled,
    };
    mkdirSync(dirname(this.file), { recursive: true, mode: 0o700 });
    replaceFile(this.file, `${JSON.stringify(content)}\n`, { flush: "content" });
  }
}
