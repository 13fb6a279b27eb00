import { existsSync, mkdirSync } from "node:fs";
import { download } from "@homelab-deploy/rebuild";
import { openCache } from "../../apps/listener/src/builder/cache/open.ts";
import { toNix } from "../lab/nix.ts";
import { freePort, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";

/** A builder's store, and hosts that each keep their own files and database for the same store directory. */
export class Stores extends Sandbox {
  readonly logged = [];
  private readonly cleanups = [];
  private hosts = 0;

  defer(cleanup) {
    this.cleanups.push(cleanup);
  }

  /** Builds a path with a script, and one that refers to a path for each of `parts`. Returns the first, then those. */
  async build(name: string, parts: Record<string, string>) {
    const expression = `let
      make = name: script: derivation {
        inherit name; system = builtins.currentSystem; builder = "/bin/sh"; PATH = ${toNix(process.env.PATH)};
        args = [ "-ec" script ];
      };
      parts = builtins.attrValues (builtins.mapAttrs make ${toNix(parts)});
    in [ (make "${name}" "echo $out \${toString parts} > $out") ] ++ parts`;
    return (await run(["nix-build", "--no-out-link", "--expr", expression], { env: this.env })).split("\n");
  }

  async open(settings = {}) {
    const port = await freePort();
    const note = (event, fields) => this.logged.push({ event, ...fields });
    const cache = await openCache({
      stateDir: this.path("builder"),
      address: { host: "127.0.0.1", port },
      copyTo: undefined,
      env: this.env,
      log: { error: note, warn: note, info: note, debug: note },
      ...settings,
    });
    this.defer(() => cache.stop());
    return { ...cache, port, url: `http://127.0.0.1:${port}` };
  }

  /** An ordinary web server. `instead` may answer in its place. */
  serve(dir: string, instead = (_name: string, _request: Request) => undefined) {
    const server = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      async fetch(request) {
        const name = new URL(request.url).pathname;
        const file = `${dir}${name}`;
        const answer = await instead(name, request);
        return answer ?? (existsSync(file) ? new Response(Bun.file(file)) : new Response("", { status: 404 }));
      },
    });
    this.defer(() => server.stop(true));
    return server;
  }

  host(more = {}) {
    const root = this.path(`hosts/${this.hosts++}`);
    const workDir = `${root}/work`;
    mkdirSync(workDir, { recursive: true });
    const env = { ...this.env, NIX_REMOTE: `local?root=${root}&real=${root}/store`, ...more };
    const [lines, progress] = [[], []];
    const report = { onLines: (news) => lines.push(...news), onProgress: (...bytes) => progress.push(bytes) };
    const get = (system, cache, options = {}) => download(system, cache, { env, workDir, ...report, ...options });
    return {
      root,
      workDir,
      env,
      lines,
      progress,
      get,
      fileOf: (path) => path.replace(this.env.NIX_STORE_DIR, `${root}/store`),
      /** The message of a download that has to fail. */
      async failure(system, cache, options = {}) {
        const fault = await get(system, cache, options).catch((error) => error);
        if (fault?.code !== "download_failed") throw new Error(`Expected download_failed, and got ${fault}`);
        return fault.message;
      },
    };
  }

  override async [Symbol.asyncDispose]() {
    for (const cleanup of this.cleanups.reverse()) await cleanup();
    await super[Symbol.asyncDispose]();
  }
}

export const random = (megabytes: number) => `head -c ${megabytes}000000 /dev/urandom > $out`;
export const hashOf = (path: string) => path.split("/").pop().slice(0, 32);
