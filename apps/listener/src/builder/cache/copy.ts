import { accessSync, constants } from "node:fs";
import { join } from "node:path";
import { errnoOf, Fault, type Finding, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import {
  type Control,
  capture,
  describeExit,
  type Environment,
  explainBuild,
  hideCredentials,
  NIX,
  withoutNarinfoCache,
} from "@homelab-deploy/rebuild";
import { pingStore } from "../ping-store.ts";

const BINARY_CACHE = /^(file|s3|https?):/;
/** After this a system is copied again, because the other cache may have dropped some of it. */
const TRUST_COPY_MS = 60_000;

export interface CopySettings {
  url: string;
  keyFile: string;
  /** Takes a temporary directory. */
  stateDir: string;
  env: Environment;
}

/** Puts closures into another store, with our signature on every path. */
export class Copier {
  private readonly copiedAt = new Map<string, number>();
  private readonly target: string;
  private lastCopyFailed = false;

  constructor(private readonly settings: CopySettings) {
    // The URL becomes a line of nix.conf, which these would end.
    if (!/^(file|s3|https?|ssh-ng):\/\/[^\s#]+$/.test(settings.url)) {
      throw new UsageProblem(
        "The store to copy to is not a URL that can take signed paths.",
        "Give a file://, s3://, http://, https:// or ssh-ng:// URL, without spaces or #.",
      );
    }
    this.target = withDefaults(settings.url, settings.keyFile);
  }

  /** Nix writes nix-cache-info when it opens a binary cache, and hosts take none without that file. */
  async prepare(): Promise<Finding[]> {
    const { url } = this.settings;
    const problem = (await this.inTarget(pingStore)) ?? findUnwritable(url);
    if (problem) {
      const message = `It cannot use the store of --copy-to: ${hideCredentials(problem, url)}\n${remedyFor(url)}`;
      return [{ topic: "cache", level: "error", message }];
    }
    // A ping cannot show whether the store accepts writes, so the last copy is the only evidence.
    return this.lastCopyFailed
      ? [{ topic: "cache", level: "warning", message: `Its last copy failed.\n${remedyFor(url)}` }]
      : [];
  }

  async copy(system: string, control: Control): Promise<void> {
    if (performance.now() - (this.copiedAt.get(system) ?? -Infinity) < TRUST_COPY_MS) return;
    const { env, keyFile } = this.settings;
    await this.inTarget(async (inTarget) => {
      await this.nix(["copy", "--no-check-sigs", "--from", env.NIX_REMOTE || "auto", system], inTarget, control);
      // A copy signs nothing over SSH, and nowhere a path that was there already.
      await this.nix(["store", "sign", "--recursive", "--key-file", keyFile, system], inTarget, control);
    });
    this.copiedAt.set(system, performance.now());
  }

  retain(systems: string[]): void {
    for (const system of this.copiedAt.keys()) if (!systems.includes(system)) this.copiedAt.delete(system);
  }

  private inTarget<T>(work: (env: Environment) => Promise<T>): Promise<T> {
    const { env, stateDir } = this.settings;
    // Not an argument, where every user of the machine could read its credentials.
    const config = `${env.NIX_CONFIG ?? ""}\nstore = ${this.target}`;
    return withoutNarinfoCache({ ...env, NIX_CONFIG: config }, stateDir, work);
  }

  private async nix(args: string[], env: Environment, control: Control): Promise<void> {
    const limits = ["--option", "connect-timeout", "10", "--option", "download-attempts", "3"];
    const done = await capture({ argv: [...NIX, ...args, ...limits], env, ...control });
    this.lastCopyFailed = done.code !== 0;
    if (done.code === 0) return;
    const reasons = explainBuild(hideCredentials(done.stderr, this.settings.url).trim().split("\n"));
    throw new Fault(
      "build_failed",
      [`The system is built, but copying it to the cache failed: nix ${describeExit(done)}.`, ...reasons].join("\n"),
      remedyFor(this.settings.url),
    );
  }
}

function remedyFor(url: string): string {
  if (url.startsWith("file:"))
    return "Check that the builder's user may write to that directory, and that it has room.";
  if (url.startsWith("ssh-ng:"))
    return "Check the SSH key and known_hosts of the builder's user. The user there must be one of Nix's trusted-users.";
  return "Check that the builder reaches the server of --copy-to, with a login that may write there.";
}

/** Nix opens an existing file:// cache without writing to it, so write access is checked here. */
function findUnwritable(url: string): string | undefined {
  const dir = /^file:\/\/([^?]+)/.exec(url)?.[1];
  try {
    for (const path of dir ? [dir, join(dir, "nar")] : []) accessSync(path, constants.W_OK);
    return undefined;
  } catch (error) {
    // The ping has found the directory, so ENOENT only means a percent-encoded path, which newer Nix decodes.
    return errnoOf(error) === "ENOENT" ? undefined : messageOf(error);
  }
}

/** Nix's default compression is xz, which takes minutes for a system. */
function withDefaults(url: string, keyFile: string): string {
  if (!BINARY_CACHE.test(url)) return url;
  const defaults = { compression: "zstd", "secret-key": keyFile.split("/").map(encodeURIComponent).join("/") };
  return Object.entries(defaults)
    .filter(([name]) => !new RegExp(`[?&]${name}=`).test(url))
    .reduce((all, [name, value]) => `${all}${all.includes("?") ? "&" : "?"}${name}=${value}`, url);
}
