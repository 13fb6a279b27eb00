import { join } from "node:path";
import {
  DEFAULT_TEMPLATES,
  type FleetSettings,
  type Inventory,
  responsePrefixFor,
  rootOf,
  SILENCE_MS,
  templatesUnder,
} from "@homelab-deploy/protocol";
import { type Config, configFlags } from "./config.ts";
import { busSettings, connectionFlags } from "./connection-flags.ts";
import { optional, toggle, type Values, withDefault } from "./flags.ts";
import { readInventory } from "./inventory-file.ts";
import type { Environment } from "./parse.ts";
import { AnyText, Duration, expandPath } from "./values.ts";

/** The flags that both clients take. */
export const clientFlags = {
  ...connectionFlags,
  ...configFlags,
  inventory: optional(AnyText, { hint: "FILE", about: "A JSON file of the hosts to expect", path: true }),
  "require-proof": toggle("Take only answers that a host has signed with its key from the inventory"),
  "connect-timeout": withDefault(Duration, "1.5s", { hint: "DURATION", about: "How long NATS may take to answer" }),
  "discover-timeout": withDefault(Duration, "1s", { hint: "DURATION", about: "How long hosts may take to show up" }),
  "silence-timeout": withDefault(Duration, `${SILENCE_MS / 1000}s`, {
    hint: "DURATION",
    about: "How long a working host may be silent",
  }),
};

export function fleetSettings(
  name: string,
  values: Values<typeof clientFlags>,
  config: Config,
  env: Environment,
): FleetSettings {
  const discoverSubject = values["discover-subject"];
  const derived = [...new Set([...templatesUnder(rootOf(discoverSubject)), ...DEFAULT_TEMPLATES])];
  return {
    bus: busSettings(values, name, values["connect-timeout"]),
    discoverSubject,
    responsePrefix: values["response-prefix"] ?? responsePrefixFor(discoverSubject),
    templates: values["deploy-subject"].length > 0 ? values["deploy-subject"] : derived,
    inventory: clientInventory(values.inventory, config),
    requireProof: values["require-proof"],
    stateDir: clientStateDir(env),
    remembers: true,
    discoverTimeoutMs: values["discover-timeout"],
    silenceMs: values["silence-timeout"],
  };
}

/** An entry of the config file replaces the inventory file's, but keeps its secrets unless it has its own. */
export function clientInventory(file: string | undefined, { hosts }: Config): Inventory {
  const listed = file === undefined ? {} : readInventory(file);
  const entries = Object.entries(hosts).map(([name, host]) => [name, { secrets: listed[name]?.secrets, ...host }]);
  return { ...listed, ...Object.fromEntries(entries) };
}

export function clientStateDir(env: Environment): string {
  return join(expandPath(env.XDG_STATE_HOME || "~/.local/state"), "homelab-deploy");
}
