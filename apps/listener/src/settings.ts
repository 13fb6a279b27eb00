import { join } from "node:path";
import {
  busSettings,
  createLog,
  type Environment,
  expandPath,
  type Log,
  readFlags,
  refuseArguments,
  scan,
  toLabels,
  type Usage,
} from "@homelab-deploy/command-line";
import {
  type Address,
  type BusSettings,
  buildSubject,
  DEFAULT_RESPONSE_PREFIX,
  DEFAULT_TEMPLATES,
  type HttpAddress,
  isUnder,
  type Labels,
  responsePrefixFor,
  subjectsOf,
  UsageProblem,
} from "@homelab-deploy/protocol";
import {
  type Checks,
  isImpure,
  parseFlakeUrl,
  type RebuildArgs,
  readRebuildArgs,
  realPath,
  System,
} from "@homelab-deploy/rebuild";
import { flags } from "./flags.ts";
import type { BuilderAccess, JobSettings } from "./state/formats.ts";

export interface Follow {
  branch: string;
  intervalMs: number;
}

export interface Settings {
  address: Address;
  labels: Labels;
  templates: string[];
  deploySubjects: string[];
  discoverSubject: string;
  responsePrefixes: string[];
  /** Public keys, with their names. */
  trustedKeys: Map<string, string | null>;
  jobStartsPerMinute: number;
  bus: BusSettings;
  job: JobSettings;
  checks: Checks;
  follow: Follow | undefined;
  metricsAddress: HttpAddress | undefined;
  log: Log;
}

const CONNECT_TIMEOUT_MS = 10_000;

export const usage: Usage = {
  name: "hd-listener",
  about: "Runs nixos-rebuild on this host when a NATS message asks for it, and reports back.",
  synopsis: "--hostname NAME --tier test|prod --flake-url URL --nats-url URL --nkey-file FILE [OPTIONS]",
  flags,
  examples: [
    "hd-listener --hostname ns1 --tier prod --role dns --flake-url git+https://git.example.com/lab/hosts \\",
    "  --nats-url nats://nats.example.com --nkey-file /run/secrets/host.nkey",
    "hd-listener builder --help",
    "hd-listener install-secrets --help",
  ],
};

export function readSettings(args: string[], env: Environment): Settings {
  const scanned = scan(args, flags);
  refuseArguments(scanned);
  const values = readFlags(flags, scanned, env);
  parseFlakeUrl(values["flake-url"]);

  const address = { hostname: values.hostname, tier: values.tier, role: values.role ?? null };
  const discoverSubject = values["discover-subject"];
  const prefix = values["response-prefix"];
  const systemRoot = values["system-root"];
  const templates = values["deploy-subject"].length > 0 ? values["deploy-subject"] : DEFAULT_TEMPLATES;
  const rebuildArgs = readRebuildArgs(values["rebuild-arg"]);
  const bus = busSettings(values, `hd-listener ${values.hostname}`, CONNECT_TIMEOUT_MS);
  const keys = values["builder-key"];
  const builder = {
    keys,
    fallback: values["build-fallback"],
    subject: buildSubject(discoverSubject, values.hostname),
    responsePrefix: prefix ?? responsePrefixFor(discoverSubject),
    bus,
  };
  checkBuilder(builder, values.activation, rebuildArgs);
  const settings: Settings = {
    address,
    labels: toLabels(values.label),
    templates,
    deploySubjects: subjectsOf(templates, address),
    discoverSubject,
    responsePrefixes: prefix ? [prefix] : [...new Set([responsePrefixFor(discoverSubject), DEFAULT_RESPONSE_PREFIX])],
    trustedKeys: new Map(values["trusted-key"].map(([key, name]) => [key, name ?? null])),
    jobStartsPerMinute: values["rate-limit"],
    bus,
    job: {
      hostname: values.hostname,
      flakeUrl: values["flake-url"],
      flakeAttribute: values["flake-attribute"],
      specialisation: values.specialisation ?? rebuildArgs.specialisation,
      activation:
        keys.length > 0 ? "direct" : chooseActivation(values.activation, values["rebuild-command"], rebuildArgs),
      timeoutMs: values.timeout,
      stateDir: values["state-dir"] ?? join(systemRoot, "var/lib/homelab-deploy"),
      systemRoot,
      rebuildCommand: rebuildCommand(values["rebuild-command"], systemRoot, env),
      rebuildArgs: rebuildArgs.common,
      healthTimeoutMs: values["health-timeout"],
      confirmTimeoutMs: values["confirm-timeout"],
      rollback: !values["no-rollback"],
      preDeployHook: values["pre-deploy-hook"],
      postDeployHook: values["post-deploy-hook"],
      rebootCommand: values["reboot-command"] ?? (systemRoot === "/" ? "systemctl reboot" : undefined),
      retention: { count: values["keep-generations"], ageMs: values["keep-generations-for"] },
      allowRefs: values["allow-ref"],
      allowedSigners: values["allowed-signers"],
      journalUnits: values["journal-unit"].length > 0 || values.tier === "prod" ? values["journal-unit"] : ["*"],
      builder: keys.length > 0 ? builder : undefined,
    },
    checks: {
      units: values["health-unit"],
      commands: values["health-command"],
      urls: values["health-url"],
      ignoredUnits: values["ignore-unit"],
      path: env.PATH ?? "",
    },
    follow: values.follow ? { branch: values.follow, intervalMs: values["follow-interval"] } : undefined,
    metricsAddress: values["metrics-address"],
    log: createLog(values["log-format"], values["log-level"]),
  };
  checkSubjects(settings);
  if (settings.checks.units.length > 0 && !new System(systemRoot).hasSystemd) {
    throw new UsageProblem(
      "--health-unit needs systemd, which is absent or kept away by --system-root.",
      "Use --health-command.",
    );
  }
  return settings;
}

function chooseActivation(
  chosen: JobSettings["activation"],
  command: string | undefined,
  { forActivation }: RebuildArgs,
): JobSettings["activation"] {
  if (chosen === "direct" && forActivation) {
    throw new UsageProblem(
      `--activation direct cannot honour --rebuild-arg=${forActivation}.`,
      "Leave one of them out.",
    );
  }
  // A command of the user's own may do more than switch, so it keeps the whole job.
  return chosen ?? (command !== undefined || forActivation ? "nixos-rebuild" : "direct");
}

function checkBuilder(
  { keys, fallback }: BuilderAccess,
  activation: JobSettings["activation"],
  args: RebuildArgs,
): void {
  if (keys.length === 0) {
    if (fallback)
      throw new UsageProblem("--build-fallback is for a host with a builder.", "Add --builder-key, or leave it out.");
    return;
  }
  const clash =
    (activation === "nixos-rebuild" && "--activation nixos-rebuild") ||
    (args.forActivation && `--rebuild-arg=${args.forActivation}`) ||
    (isImpure(args.common) && "A --rebuild-arg that changes the evaluation");
  if (clash)
    throw new UsageProblem(
      `${clash} needs this host to evaluate, which --builder-key spares it.`,
      "Leave one of them out.",
    );
}

function rebuildCommand(chosen: string | undefined, systemRoot: string, env: Environment): string {
  if (chosen !== undefined) return chosen.includes("/") ? expandPath(chosen) : chosen;
  const found = Bun.which("nixos-rebuild", { PATH: env.PATH ?? "" });
  if (systemRoot !== "/" && found && realPath(found)?.startsWith("/nix/store/")) {
    throw new UsageProblem(
      `--system-root is ${systemRoot}, but the nixos-rebuild on PATH would switch this very machine.`,
      "Pass a stand-in as --rebuild-command.",
    );
  }
  return "nixos-rebuild";
}

function checkSubjects({ deploySubjects, discoverSubject, responsePrefixes }: Settings): void {
  if (deploySubjects.length === 0) {
    throw new UsageProblem(
      "Every --deploy-subject needs a role, and this host has none.",
      "Pass --role, or add a subject.",
    );
  }
  if (deploySubjects.includes(discoverSubject)) {
    throw new UsageProblem(`${discoverSubject} is both a deploy subject and the discovery subject.`, "Change one.");
  }
  // Otherwise a request could have a host publish to a deploy subject.
  const exposed = [...deploySubjects, discoverSubject].find((subject) => isUnder(subject, responsePrefixes));
  if (exposed)
    throw new UsageProblem(`${exposed} lies under the response prefix.`, "Pass a narrower --response-prefix.");
}
