import {
  Address,
  AnyText,
  busSettings,
  connectionFlags,
  createLog,
  Duration,
  type Environment,
  type Log,
  logFlags,
  optional,
  PositiveInteger,
  readFlags,
  refuseArguments,
  repeated,
  scan,
  type Usage,
  withDefault,
} from "@homelab-deploy/command-line";
import {
  type BusSettings,
  buildSubject,
  type HttpAddress,
  Name,
  responsePrefixFor,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { type FlakeUrl, parseFlakeUrl } from "@homelab-deploy/rebuild";
import * as v from "valibot";
import { flags as listenerFlags } from "../flags.ts";

export interface BuilderSettings {
  bus: BusSettings;
  subject: string;
  responsePrefixes: string[];
  flakeUrl: string;
  flake: FlakeUrl;
  stateDir: string;
  cacheAddress: HttpAddress | undefined;
  /** As hosts reach it. */
  cacheUrl: string;
  copyTo: string | undefined;
  maxBuilds: number;
  timeoutMs: number;
  allowRefs: string[];
  priorityHosts: string[];
  metricsAddress: HttpAddress | undefined;
  log: Log;
}

const CONNECT_TIMEOUT_MS = 10_000;
const ANY_ADDRESS = ["0.0.0.0", "::"];

const CacheUrl = v.pipe(
  v.string(),
  v.trim(),
  v.regex(/^(https?|s3|file):\/\/[!-~]{1,500}$/, "must be a binary cache's URL, such as http://builder.lan:8472."),
  v.check((url) => !URL.parse(url)?.username, "must hold no user or password: hosts take those from Nix's netrc-file."),
);

const { "deploy-subject": _, ...connection } = connectionFlags;

export const flags = {
  "flake-url": listenerFlags["flake-url"],
  "cache-address": optional(Address, { hint: "HOST:PORT", about: "Serve the built systems there, as a binary cache" }),
  "cache-url": optional(CacheUrl, { hint: "URL", about: "The cache as hosts reach it, if not at that address" }),
  "copy-to": optional(AnyText, { hint: "STORE", about: "Copy the built systems to this Nix store instead" }),
  "max-builds": withDefault(PositiveInteger, "2", { hint: "N", about: "Systems to evaluate and build at once" }),
  timeout: withDefault(Duration, "24h", {
    hint: "DURATION",
    about: "The limit for a build, however long a host waits",
  }),
  "priority-host": repeated(Name, { hint: "NAME", about: "A host that goes ahead of the others in the queue" }),
  "allow-ref": repeated(AnyText, { hint: "PATTERN", about: "Build only commits that such a branch or tag reaches" }),
  "state-dir": withDefault(AnyText, "/var/lib/homelab-deploy-builder", {
    hint: "DIR",
    about: "For its signing key and garbage collector roots",
    path: true,
  }),
  ...connection,
  "metrics-address": listenerFlags["metrics-address"],
  ...logFlags,
};

export const usage: Usage = {
  name: "hd-listener builder",
  about: "Builds hosts' systems when they ask, so that they only download them.",
  synopsis: "--flake-url URL --cache-address HOST:PORT --nats-url URL --nkey-file FILE [OPTIONS]",
  flags,
  examples: [
    "hd-listener builder --flake-url git+https://git.example.com/lab/hosts --cache-address 0.0.0.0:8472 \\",
    "  --cache-url http://builder.lan:8472 --nats-url nats.example.com --nkey-file keys/builder.nkey",
  ],
};

export function readSettings(args: string[], env: Environment): BuilderSettings {
  const scanned = scan(args, flags);
  refuseArguments(scanned);
  const values = readFlags(flags, scanned, env);
  const discoverSubject = values["discover-subject"];
  return {
    bus: busSettings({ ...values, "deploy-subject": [] }, "hd-listener builder", CONNECT_TIMEOUT_MS),
    subject: buildSubject(discoverSubject, "*"),
    responsePrefixes: [values["response-prefix"] ?? responsePrefixFor(discoverSubject)],
    flakeUrl: values["flake-url"],
    flake: parseFlakeUrl(values["flake-url"]),
    stateDir: values["state-dir"],
    cacheAddress: values["cache-address"],
    cacheUrl: chooseCacheUrl(values["cache-url"], values["cache-address"], values["copy-to"]),
    copyTo: values["copy-to"],
    maxBuilds: values["max-builds"],
    timeoutMs: values.timeout,
    allowRefs: values["allow-ref"],
    priorityHosts: values["priority-host"],
    metricsAddress: values["metrics-address"],
    log: createLog(values["log-format"], values["log-level"]),
  };
}

function chooseCacheUrl(url: string | undefined, address: HttpAddress | undefined, copyTo: string | undefined): string {
  if (address && copyTo) throw new UsageProblem("--cache-address and --copy-to are two caches.", "Keep one.");
  if (!address && !copyTo) {
    throw new UsageProblem(
      "Hosts would have nowhere to download from.",
      "Pass --cache-address HOST:PORT, or --copy-to STORE with --cache-url URL.",
    );
  }
  if (address?.port === 0) throw new UsageProblem("--cache-address needs a fixed port.", "Hosts are told its URL.");
  if (url) return url;
  if (address && !ANY_ADDRESS.includes(address.host))
    return `http://${address.host.includes(":") ? `[${address.host}]` : address.host}:${address.port}`;
  throw new UsageProblem(
    `${address ? `--cache-address ${address.host}` : "--copy-to"} does not say where hosts find the cache.`,
    `Add --cache-url, such as http://builder.lan:${address?.port ?? 80}.`,
  );
}
