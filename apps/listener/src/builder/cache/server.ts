import type { Log } from "@homelab-deploy/command-line";
import { type HttpServer, type PeerHandler, Refusal, requireMethod, serveHttp } from "@homelab-deploy/http";
import { type HttpAddress, messageOf } from "@homelab-deploy/protocol";
import type { Catalog } from "./catalog.ts";
import { narStream } from "./nar-stream.ts";
import { narinfo, narUrl } from "./narinfo.ts";
import type { SigningKey } from "./signing-key.ts";
import { type SlotLimits, Slots } from "./slots.ts";

/**
 * Ahead of cache.nixos.org (40): the builder has every path and is usually near, its zstd costs a host far less than
 * xz, and no public cache is asked for private paths. Where the builder's uplink is the slow way, `?priority=50` in the
 * cache's URL leaves it only what the other caches lack.
 */
const PRIORITY = 30;
const NAR_TYPE = "application/x-nix-nar";

export interface CacheLimits extends SlotLimits {
  /** How long a download may stall before it is closed. */
  stallSeconds: number;
}

/** A stream holds a few blocks, and a waiting request only its socket. A host asks for four NARs at a time. */
const LIMITS: CacheLimits = { streams: 32, streamsPerPeer: 8, requests: 2048, requestsPerPeer: 512, stallSeconds: 60 };

export interface CacheServerOptions {
  address: HttpAddress;
  storeDir: string;
  catalog: Catalog;
  key: SigningKey;
  log: Log;
  limits?: Partial<CacheLimits> | undefined;
  onBytes(count: number): void;
}

/** Nix's binary cache protocol, for the paths of the catalog. */
export function serveCache(options: CacheServerOptions): HttpServer {
  const { address, storeDir, catalog, key, log, onBytes } = options;
  const limits = { ...LIMITS, ...options.limits };
  const slots = new Slots(limits);

  const handle: PeerHandler = (request, keepOpen, peer) => {
    requireMethod(request, "GET", "HEAD");
    const name = new URL(request.url).pathname.slice(1);
    if (name === "nix-cache-info")
      return answer(`StoreDir: ${storeDir}\nWantMassQuery: 1\nPriority: ${PRIORITY}\n`, "text/x-nix-cache-info");
    const hash = /^(?:nar\/)?(\w{32})/.exec(name)?.[1] ?? "";
    const info = catalog.find(hash);
    if (info && name === `${hash}.narinfo`) return answer(narinfo(info, key), "text/x-nix-narinfo");
    if (!info || name !== narUrl(info)) throw new Refusal(404, "This cache has no such file.");
    if (request.method === "HEAD") return answer(new ReadableStream({ start: (body) => body.close() }), NAR_TYPE);

    const slot = slots.claim(peer());
    if (!slot) throw new Refusal(503, "Too many downloads are waiting.", { "Retry-After": "10" });
    keepOpen(limits.stallSeconds);
    const onError = (error: unknown): void =>
      log.error("cache_path_unreadable", {
        path: info.path,
        reason: messageOf(error),
        remedy: "Run nix-store --verify --check-contents --repair on the builder.",
      });
    return answer(narStream({ info, slot, signal: request.signal, onBytes, onError }), NAR_TYPE);
  };
  return serveHttp({ address, handle });
}

function answer(body: string | ReadableStream<Uint8Array>, type: string): Response {
  return new Response(body, { headers: { "Content-Type": type } });
}
