import { Fault } from "@homelab-deploy/protocol";
import { describeExit, type Exit } from "../process/run.ts";
import { type CacheAddress, nameOfCache } from "./download-address.ts";
import { hintFor } from "./explain.ts";

interface Cause {
  sign: RegExp;
  /** The host's other substituters may fail like this without harm, so the line must name our cache. */
  ofOurCache?: boolean;
  /** Whether a restart of the cache looks like this. */
  passing?: boolean;
  what: string;
  remedy: string;
}

export const DISK_FULL = /No space left on device|disk is full|Disk quota exceeded/i;
export const FREE_SPACE = "Free some disk space on the host, for example with nix-collect-garbage.";
const TAIL_LINES = 8;

/** The first that fits is taken: Nix ends every failure by saying that no substituter has the path. */
const CAUSES: Cause[] = [
  { sign: DISK_FULL, what: "the host's disk is full", remedy: FREE_SPACE },
  {
    sign: /(hash|size) mismatch importing path/,
    what: "a path is not what was signed",
    remedy: "Run nix-store --verify --check-contents on the builder, and check the cache and any proxy before it.",
  },
  {
    sign: /not signed by any of the keys|lacks a (valid )?signature|does not have a valid signature/,
    ofOurCache: true,
    what: "a path is not signed by the builder's key",
    remedy: "Check that the builder's --cache-url is the cache that it fills, and that this passes on its signatures.",
  },
  {
    sign: /for Nix stores with prefix|does not appear to be a binary cache/,
    ofOurCache: true,
    what: "that is no binary cache for this host's store",
    remedy: "Correct the builder's --cache-url.",
  },
  {
    sign: /unable to download(?!.*HTTP error 404)/,
    ofOurCache: true,
    passing: true,
    what: "the cache cannot be reached, or broke off",
    remedy:
      "Check the builder's log, and this host's way to its --cache-url. What has arrived is kept for the next try.",
  },
  {
    sign: /bad archive|unexpected end-of-file|decompress|failed to (open|read) (archive|compressed)|truncated|is corrupt/i,
    what: "the cache sent damaged data",
    remedy: "Check the builder's log, the cache and any proxy before it.",
  },
  {
    sign: /does not exist in binary cache|no substituter that can build it|don't know how to build these paths/,
    passing: true,
    what: "the cache lacks a path of the system",
    remedy: "Check that the builder's --cache-url is the cache that it fills.",
  },
];

/** A download that may well work when it is tried again. */
export class CacheAway extends Fault {}

/** Keeps the lines that explain a failed download, however much Nix prints. */
export class DownloadFailure {
  private readonly evidence = new Map<Cause, string>();
  private tail: string[] = [];
  private readonly name: string;

  constructor(cache: CacheAddress) {
    this.name = nameOfCache(cache);
  }

  note(lines: string[]): void {
    this.tail = [...this.tail, ...lines].slice(-TAIL_LINES);
    const place = this.name.replace(/^\w+:\/\//, "");
    // A path's name may hold any of the words looked for.
    for (const line of lines.filter((each) => !/^(copying path |\s+\/)/.test(each))) {
      const cause = CAUSES.find(({ sign, ofOurCache }) => sign.test(line) && (!ofOurCache || line.includes(place)));
      if (cause && !this.evidence.has(cause)) this.evidence.set(cause, line.trim());
    }
  }

  fault(exit: Exit): Fault {
    const start = `Cannot download the system from ${this.name}`;
    // Nix 2.34 can crash after it has reported a failed download.
    const wasKilled = exit.signal !== null && exit.signal !== "SIGSEGV";
    const cause = wasKilled ? undefined : CAUSES.find((each) => this.evidence.has(each));
    if (cause) {
      const Kind = cause.passing ? CacheAway : Fault;
      return new Kind("download_failed", `${start}: ${cause.what}.\n${this.evidence.get(cause)}`, cause.remedy);
    }
    const what = [`${start}: nix-store ${describeExit(exit)}.`, ...this.tail].join("\n");
    return new Fault("download_failed", what, hintFor(what) ?? "Run hd-deploy doctor, and deploy again.");
  }
}
