import {
  AnyText,
  type Config,
  clientFlags,
  createLog,
  Duration,
  type Environment,
  fleetSettings,
  keySource,
  type Log,
  loadConfig,
  logFlags,
  optional,
  readFlags,
  refuseArguments,
  scan,
  toggle,
  type Usage,
  withDefault,
} from "@homelab-deploy/command-line";
import { choice, type FleetSettings, Revision, UsageProblem } from "@homelab-deploy/protocol";
import { Deploys } from "./deploys.ts";
import { type HttpSettings, httpFlags, httpSettings } from "./http/settings.ts";

export interface Settings {
  /** With the key that may reach the test tier. */
  fleet: FleetSettings;
  /** With the admin's key, where that is enabled. */
  admin: FleetSettings | undefined;
  defaultBranch: string | undefined;
  waitMs: number;
  /** For the rollout settings of each tier. */
  config: Config;
  deploys: Deploys;
  /** Absent for stdio. */
  http: HttpSettings | undefined;
  log: Log;
}

export const flags = {
  ...clientFlags,
  // The config file is the admin's, and so is the key that it names.
  "nkey-file": {
    ...clientFlags["nkey-file"],
    about: "The assistant's key. Never taken from the config file",
    notFromFile: true,
  },
  "nkey-command": { ...clientFlags["nkey-command"], notFromFile: true },
  "enable-admin": { ...toggle("Offer the tools that can reach prod"), notFromFile: true },
  "admin-nkey-file": {
    ...optional(AnyText, { hint: "FILE", about: "The key for those tools", path: true }),
    notFromFile: true,
    rival: "admin-nkey-command",
  },
  "admin-nkey-command": {
    ...optional(AnyText, { hint: "SHELL", about: "A command that prints it, instead" }),
    notFromFile: true,
    rival: "admin-nkey-file",
  },
  branch: optional(Revision, {
    hint: "REVISION",
    about: "What a call without a branch deploys (Default: master, or else the default branch)",
  }),
  // Many MCP clients give a call up after a minute.
  wait: withDefault(Duration, "50s", { hint: "DURATION", about: "How long a call waits before it returns a job id" }),
  transport: withDefault(choice(["stdio", "http"]), "stdio", {
    hint: "stdio|http",
    about: "How the assistant connects",
  }),
  ...httpFlags,
  ...logFlags,
};

export const usage: Usage = {
  name: "hd-mcp",
  about: "An MCP server that lets an AI assistant deploy to test hosts.",
  synopsis: "--nats-url URL --nkey-file FILE [OPTIONS]",
  flags,
  examples: [
    "hd-mcp --nats-url nats://nats.example.com --nkey-file keys/mcp.nkey",
    "hd-mcp --nats-url nats://nats.example.com --nkey-file keys/mcp.nkey --enable-admin --admin-nkey-file keys/admin.nkey",
  ],
};

export function readSettings(args: string[], env: Environment): Settings {
  const scanned = scan(args, flags);
  refuseArguments(scanned);
  const config = loadConfig(scanned, env);
  const values = readFlags(flags, scanned, env, config);
  const httpOnly = Object.keys(httpFlags).find((name) => scanned.given.has(name));
  if (httpOnly && values.transport !== "http")
    throw new UsageProblem(`--${httpOnly} is for HTTP.`, "Add --transport http.");
  const fleet = fleetSettings("hd-mcp", values, config, env);
  const [adminFile, adminCommand] = [values["admin-nkey-file"], values["admin-nkey-command"]];
  const adminKey = values["enable-admin"] ? keySource(adminFile, adminCommand) : undefined;
  if (adminKey && !adminFile && !adminCommand) {
    throw new UsageProblem("--enable-admin needs the admin's key.", "Add --admin-nkey-file FILE.");
  }
  return {
    fleet: { ...fleet, testOnly: true },
    admin:
      adminKey === undefined ? undefined : { ...fleet, bus: { ...fleet.bus, key: adminKey, name: "hd-mcp admin" } },
    defaultBranch: values.branch,
    waitMs: values.wait,
    config,
    deploys: new Deploys(),
    http: values.transport === "http" ? httpSettings(values, adminKey !== undefined) : undefined,
    log: createLog(values["log-format"], values["log-level"]),
  };
}
