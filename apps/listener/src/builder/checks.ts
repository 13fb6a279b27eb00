import { join } from "node:path";
import { type Finding, messageOf } from "@homelab-deploy/protocol";
import { allowedRefs, Repository } from "@homelab-deploy/rebuild";
import { checkDisk, checkTools } from "../service/findings.ts";
import type { BuildRunner } from "./build-runner.ts";
import type { Cache } from "./cache/open.ts";
import { pingStore } from "./ping-store.ts";
import type { BuilderSettings } from "./settings.ts";

/** Short, so that the answer arrives before the host that asks gives up. */
const WAIT_MS = 1000;
const GIT_TIMEOUT_MS = 10_000;
const GIB = 2 ** 30;

/** The builder's part of `hd-deploy doctor`. However many hosts ask, each check runs once at a time. */
export class Checks {
  private readonly running = new Map<string, Promise<Finding[]>>();
  private readonly latest = new Map<string, Finding[]>();

  constructor(
    private readonly settings: BuilderSettings,
    private readonly runner: BuildRunner,
    private readonly cache: Cache,
  ) {}

  async all(): Promise<Finding[]> {
    const state = await this.run("state", () => this.runner.restoreState().then(() => []));
    const others = await Promise.all([
      this.soon(
        "repository",
        this.run("repository", () => this.checkRepository()),
      ),
      this.soon("nix", this.run("nix", checkNix)),
      this.soon("cache", this.prepareCache()),
    ]);
    return [
      checkTools(["git", "nix", "nix-store"]),
      ...state,
      ...others.flat(),
      ...checkDisk("store", process.env.NIX_STORE_DIR ?? "/nix/store", 10 * GIB),
    ];
  }

  prepareCache(): Promise<Finding[]> {
    return this.run("cache", () => this.cache.prepare());
  }

  private run(topic: string, check: () => Promise<Finding[]>): Promise<Finding[]> {
    const findings =
      this.running.get(topic) ??
      check()
        .catch((error: unknown): Finding[] => [{ topic, level: "error", message: messageOf(error) }])
        .then((found) => {
          this.running.delete(topic);
          this.latest.set(topic, found);
          return found;
        });
    this.running.set(topic, findings);
    return findings;
  }

  /**
   * Waits briefly for a check. A slow one is reported with its last findings, so that a failure is not hidden as
   * slowness.
   */
  private async soon(topic: string, findings: Promise<Finding[]>): Promise<Finding[]> {
    const found = await Promise.race([findings, Bun.sleep(WAIT_MS)]);
    if (found) return found;
    const last = (this.latest.get(topic) ?? []).map(({ message }) => `\nThe last time: ${message}`).join("");
    return [{ topic, level: "warning", message: `It is slow to answer the builder.${last}` }];
  }

  private async checkRepository(): Promise<Finding[]> {
    const { flake, stateDir, allowRefs } = this.settings;
    const { commits } = await new Repository({
      flake,
      mirrorDir: join(stateDir, "mirror.git"),
      env: process.env,
      timeoutMs: GIT_TIMEOUT_MS,
      machine: "builder",
    }).refs();
    const unmatched = allowRefs.filter((pattern) => allowedRefs([...commits.keys()], [pattern]).length === 0);
    if (unmatched.length === 0) return [];
    const message = `No branch or tag matches --allow-ref ${unmatched.join(" or ")}.\nCorrect that, or push such a ref.`;
    return [{ topic: "repository", level: unmatched.length === allowRefs.length ? "error" : "warning", message }];
  }
}

async function checkNix(): Promise<Finding[]> {
  const problem = await pingStore(process.env);
  if (!problem) return [];
  const remedy =
    "Check that the Nix daemon runs on the builder, and that its allowed-users include the builder's user.";
  return [{ topic: "nix", level: "error", message: `It cannot use its Nix store: ${problem}\n${remedy}` }];
}
