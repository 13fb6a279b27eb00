import { existsSync, mkdirSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { readKey } from "@homelab-deploy/bus";
import { parseConfig, readInventory, readTextFile } from "@homelab-deploy/command-line";
import { byName } from "@homelab-deploy/fleet";
import { DEFAULT_DISCOVER_SUBJECT, type Inventory, messageOf, rootOf, UsageProblem } from "@homelab-deploy/protocol";
import { createKeyFile } from "./key-files.ts";
import { asNatsConfig, asNixSettings, deployer, listener } from "./permissions.ts";

export interface Wishes {
  dir: string;
  hosts: Inventory;
  natsUrl: string | undefined;
  /** What all subjects start with, such as `lab.deploy`. */
  root: string | undefined;
}

export interface FleetDir {
  dir: string;
  natsUrl: string;
  root: string;
  hosts: Inventory;
  /** By the key's name: admin, mcp and host-NAME. */
  publicKeys: Record<string, string>;
  createdKeys: string[];
}

const LOCAL_SERVER = "nats://127.0.0.1:4222";

/** Creates a fleet's keys and configuration, or brings them up to date. It never replaces a key. */
export async function setUpFleetDir(wishes: Wishes): Promise<FleetDir> {
  const { dir } = wishes;
  const [configFile, hostsFile] = [join(dir, "config.toml"), join(dir, "hosts.json")];
  const oldText = readTextFile(configFile, "");
  const old = parseConfig(oldText, configFile);
  const natsUrl = wishes.natsUrl ?? old.settings.get("nats-url")?.join() ?? LOCAL_SERVER;
  const root = wishes.root ?? rootOf(old.settings.get("discover-subject")?.[0] ?? DEFAULT_DISCOVER_SUBJECT);
  if (!/^[\w.-]+$/.test(root))
    throw new UsageProblem(`Subjects cannot start with ${root} here.`, "Pass a --prefix of letters, digits and dots.");
  const hosts = mergeHosts([existsSync(hostsFile) ? readInventory(hostsFile) : {}, old.hosts, wishes.hosts]);
  if (Object.keys(hosts).length === 0)
    throw new UsageProblem("No host is named.", "Pass --host NAME:TIER[:ROLE], or --inventory FILE.");

  // Before any seed exists, so that git never sees one.
  if (!existsSync(join(dir, "keys/.gitignore"))) save(join(dir, "keys/.gitignore"), "*\n");
  const publicKeys: Record<string, string> = {};
  const createdKeys: string[] = [];
  const keyOf = async (name: string): Promise<string> => {
    const file = join(dir, "keys", `${name}.nkey`);
    const created = createKeyFile(file);
    if (created) createdKeys.push(name);
    publicKeys[name] = created ?? (await readKey({ file })).publicKey;
    return publicKeys[name];
  };
  const users = [deployer("admin", await keyOf("admin"), root), deployer("mcp", await keyOf("mcp"), root, ["test"])];
  for (const [hostname, host] of Object.entries(hosts))
    users.push(listener({ hostname, ...host }, await keyOf(`host-${hostname}`), root));

  const settings = {
    nats_url: natsUrl,
    discover_subject: `${root}.discover`,
    ...(!old.settings.has("nkey-file") && !old.settings.has("nkey-command") && { nkey_file: "keys/admin.nkey" }),
    ...(!old.settings.has("inventory") && { inventory: "hosts.json" }),
  };
  const mcp = { command: "hd-mcp", args: ["--config", configFile, "--nkey-file", join(dir, "keys/mcp.nkey")] };
  save(hostsFile, `${JSON.stringify(hosts, null, 2)}\n`);
  save(configFile, withSettings(oldText || "version = 1\n", settings));
  save(join(dir, "nats-users.conf"), asNatsConfig(users));
  save(join(dir, "nats-users.nix"), asNixSettings(users));
  save(join(dir, "mcp.json"), `${JSON.stringify({ mcpServers: { "homelab-deploy": mcp } }, null, 2)}\n`);
  return { dir, natsUrl, root, hosts, publicKeys, createdKeys };
}

/** A later entry replaces a host's tier and role, and keeps its labels unless it has its own. */
function mergeHosts(inventories: Inventory[]): Inventory {
  const hosts = new Map<string, Inventory[string]>();
  for (const [name, host] of inventories.flatMap((each) => Object.entries(each)))
    hosts.set(name, { ...hosts.get(name), ...host });
  return Object.fromEntries([...hosts].sort(([a], [b]) => byName(a, b)));
}

/** Sets top-level keys, and leaves the rest of the user's file as it is. */
function withSettings(text: string, settings: Record<string, string>): string {
  const tablesAt = /^\s*\[[^\n,"]+\]\s*(#.*)?$/m.exec(text)?.index ?? text.length;
  let head = `${text.slice(0, tablesAt).trimEnd()}\n`;
  for (const [key, value] of Object.entries(settings)) {
    const line = `${key} = ${JSON.stringify(value)}`;
    const existing = new RegExp(`^[ \\t]*${key.replace("_", "[_-]")}\\s*=\\s*("[^"]*"|'[^']*'|\\[[^\\]]*\\])`, "im");
    head = existing.test(head) ? head.replace(existing, () => line) : `${head}${line}\n`;
  }
  return tablesAt < text.length ? `${head}\n${text.slice(tablesAt).trimStart()}` : head;
}

function save(file: string, content: string): void {
  try {
    mkdirSync(join(file, "../.."), { recursive: true });
    mkdirSync(join(file, ".."), { recursive: true, mode: file.endsWith(".gitignore") ? 0o700 : 0o777 });
    writeFileSync(`${file}.new`, content, { flush: true });
    renameSync(`${file}.new`, file);
  } catch (cause) {
    throw new UsageProblem(`Cannot write ${file}: ${messageOf(cause)}.`, "Choose a --dir that you may write to.", {
      cause,
    });
  }
}
