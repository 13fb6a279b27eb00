// Reads a fleet's directory and init's input, and decides everything. It writes nothing, so bad input changes no file.
import { existsSync } from "node:fs";
import { join } from "node:path";
import {
  type Config,
  type Environment,
  expandPath,
  parseConfig,
  readInventory,
  readTextFile,
} from "@homelab-deploy/command-line";
import { byName } from "@homelab-deploy/fleet";
import { type Address, type Inventory, type Labels, UsageProblem } from "@homelab-deploy/protocol";
import { type Connection, type ConnectionOptions, chooseConnection } from "./connection.ts";
import { withHostKey, withSettings } from "./files/config-text.ts";
import { readCheckout } from "./flake/checkout.ts";
import { chooseFlake, type Flake } from "./flake/choose.ts";
import { readRecord } from "./init-json.ts";
import { chooseKeys, type FleetKeys } from "./keys/choose.ts";
import { KnownHosts } from "./keys/known-hosts.ts";
import { findMcpCommand } from "./mcp-command.ts";

export interface InitOptions {
  dir: string;
  /** From --inventory and --host. */
  hosts: Inventory;
  hostKeys: Map<string, string>;
  knownHostsFile: string | undefined;
  connection: ConnectionOptions;
  flake: Flake;
  /** Undefined keeps what the last run chose. */
  builder: boolean | undefined;
  env: Environment;
}

export interface FleetHost extends Address {
  labels?: Labels;
  optional?: boolean;
  secrets?: Record<string, string>;
  key: string;
  /** Whether this machine has the key's seed. If not, only the host does. */
  hasSeed: boolean;
}

export interface FleetPlan {
  dir: string;
  hosts: FleetHost[];
  keys: FleetKeys;
  connection: Connection;
  flake: Flake;
  configText: string;
  mcpCommand: string;
  warnings: string[];
}

export async function planFleet(options: InitOptions): Promise<FleetPlan> {
  const { dir, env } = options;
  const warnings: string[] = [];
  const warn = (message: string): void => void warnings.push(message);
  const [configFile, hostsFile] = [join(dir, "config.toml"), join(dir, "hosts.json")];
  const oldText = readTextFile(configFile, "");
  const config = parseConfig(oldText, configFile);
  const record = readRecord(join(dir, "init.json"));

  const inventories = [
    { source: hostsFile, hosts: existsSync(hostsFile) ? readInventory(hostsFile) : {} },
    { source: configFile, hosts: withoutSecrets(config.hosts) },
    { source: "--inventory", hosts: options.hosts },
  ];
  const entries = mergeHosts(inventories.map(({ hosts }) => hosts));
  if (entries.length === 0)
    throw new UsageProblem("No host is named.", "Pass --host NAME:TIER[:ROLE], or --inventory FILE.");

  for (const [hostname, { tier, secrets }] of entries) {
    for (const change of describeSecretChanges(hostname, inventories[0]?.hosts[hostname]?.secrets, secrets))
      warn(change);
    const earlier = inventories[0]?.hosts[hostname]?.tier ?? tier;
    if (earlier !== tier)
      warn(`${hostname} moves from ${earlier} to ${tier}. No deploy reaches it until it is switched by hand.`);
  }

  const serverTls = options.connection.serverTls ?? record.server_tls;
  const connection = chooseConnection({ ...options.connection, serverTls }, config);
  const flake = chooseFlake(
    { url: options.flake.url ?? record.flake_url, branch: options.flake.branch ?? config.settings.get("branch")?.[0] },
    readCheckout(env),
    warn,
  );
  const servers = connection.urls.map((url) => new URL(url).hostname);
  const knownHosts = options.knownHostsFile === undefined ? undefined : new KnownHosts(options.knownHostsFile, servers);
  const hadBuilder = record.keys.builder !== undefined;
  const builder = options.builder ?? hadBuilder;
  if (hadBuilder && !builder)
    warn(
      "Hosts need the builder for one more deploy. Deploy the new fleet.nix to them first, and only then give NATS the new users and stop the builder.",
    );
  const keys = await chooseKeys(
    entries.map(([hostname]) => hostname),
    { dir, recorded: record.keys, inventories, hostKeys: options.hostKeys, knownHosts, builder, warn },
  );
  const hosts = entries.flatMap(([hostname, entry]): FleetHost[] => {
    const chosen = keys[`host-${hostname}`];
    return chosen ? [{ hostname, ...entry, key: chosen.key, hasSeed: chosen.kept_in === "seed" }] : [];
  });

  const withConnection = withSettings(oldText || "version = 1\n", {
    nats_url: connection.urls.join(),
    discover_subject: `${connection.root}.discover`,
    tls_ca: options.connection.tlsCa,
    tls_first: options.connection.tlsFirst,
    branch: flake.branch,
    nkey_file: config.settings.has("nkey-file") || config.settings.has("nkey-command") ? undefined : "keys/admin.nkey",
    inventory: config.settings.has("inventory") ? undefined : "hosts.json",
  });
  const inventory = expandPath(config.settings.get("inventory")?.[0] ?? hostsFile, dir);
  if (inventory !== hostsFile)
    warn(
      `The hosts' keys are in hosts.json, but the clients read ${inventory}. Set inventory = "hosts.json" in config.toml.`,
    );
  const configText = withOverridingHosts(withConnection, config, hosts, warn);
  return { dir, hosts, keys, connection, flake, configText, mcpCommand: findMcpCommand(env, warn), warnings };
}

/** A later entry replaces a host's tier and role, and keeps its labels unless it has its own. */
function mergeHosts(inventories: Inventory[]): [string, Inventory[string]][] {
  const hosts = new Map<string, Inventory[string]>();
  for (const [name, host] of inventories.flatMap((each) => Object.entries(each)))
    hosts.set(name, { ...hosts.get(name), ...host });
  return [...hosts].sort(([a], [b]) => byName(a, b));
}

/** Those of config.toml stay there. A copy in hosts.json would outlive them. */
function withoutSecrets(hosts: Inventory): Inventory {
  return Object.fromEntries(Object.entries(hosts).map(([name, { secrets: _, ...host }]) => [name, host]));
}

/** Whoever can push to the flake has written these commands, and they run with the admin's rights. */
function describeSecretChanges(
  hostname: string,
  earlier: FleetHost["secrets"] = {},
  now: FleetHost["secrets"] = {},
): string[] {
  const changed = Object.keys(now).filter((name) => now[name] !== earlier[name]);
  const dropped = Object.keys(earlier).filter((name) => !Object.hasOwn(now, name));
  return [
    changed.length > 0 &&
      `${hostname} has new commands for these secrets: ${changed.join(", ")}. They run on this machine, so read them in hosts.json before you push.`,
    dropped.length > 0 && `${hostname} no longer gets these secrets: ${dropped.join(", ")}.`,
  ].filter((line) => line !== false);
}

/** For the clients, an entry under [hosts] replaces the one in hosts.json whole, so it needs the key too. */
function withOverridingHosts(
  text: string,
  config: Config,
  hosts: FleetHost[],
  warn: (message: string) => void,
): string {
  let edited = text;
  for (const { hostname, tier, role, key, secrets } of hosts.filter((host) =>
    Object.hasOwn(config.hosts, host.hostname),
  )) {
    const entry = config.hosts[hostname];
    const place = config.place("hosts", hostname);
    if (entry?.tier !== tier || entry.role !== role)
      warn(
        `${place} gives ${hostname} another tier or role, which the clients and the next init will use. Change it there.`,
      );
    if (entry?.secrets && !Bun.deepEquals(entry.secrets, secrets))
      warn(`${place} gives ${hostname} secrets of its own, which a push uses in place of any in hosts.json.`);
    const next = withHostKey(edited, hostname, key);
    if (next === undefined)
      warn(`${place}: set key = "${key}" for ${hostname}, or the clients cannot check its answers.`);
    edited = next ?? edited;
  }
  return edited;
}
