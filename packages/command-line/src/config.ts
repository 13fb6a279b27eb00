import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  decodeFile,
  describeIssue,
  didYouMean,
  errnoOf,
  Inventory,
  isRecord,
  MIN_SECRET_LENGTH,
  messageOf,
  quote,
  Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { parse as parseToml, TomlError } from "smol-toml";
import * as v from "valibot";
import { type Flags, optional } from "./flags.ts";
import { type Environment, type FileSettings, parseValue, readFlags, type Scanned } from "./parse.ts";
import { AnyText, expandPath } from "./values.ts";

/** A table of settings, by flag name. */
export interface Section {
  name: string;
  settings: Map<string, string[]>;
}

export interface Alias extends Section {
  targets: string[];
}

export interface Config extends FileSettings {
  aliases: Map<string, Alias>;
  tiers: Map<Tier, Section>;
  webhooks: Section[];
  hosts: Inventory;
}

const FORMAT_VERSION = 1;
const SECTIONS = ["version", "aliases", "tiers", "hosts", "webhooks"];
const Scalar = v.union([v.string(), v.number(), v.boolean()]);

export const configFlags = {
  config: optional(AnyText, { hint: "FILE", about: "Instead of ~/.config/homelab-deploy/config.toml", path: true }),
};

/** Reads the clients' config file. Only the default one may be absent. */
export function loadConfig(scanned: Scanned, env: Environment): Config {
  const chosen = readFlags(configFlags, scanned, env).config;
  const file = chosen ?? defaultConfigFile(env);
  return parseConfig(readTextFile(file, chosen === undefined ? "" : undefined), file);
}

export function defaultConfigFile(env: Environment): string {
  return join(expandPath(env.XDG_CONFIG_HOME || "~/.config"), "homelab-deploy", "config.toml");
}

export function parseConfig(text: string, file: string): Config {
  const config: Config = { file, settings: new Map(), aliases: new Map(), tiers: new Map(), webhooks: [], hosts: {} };
  const plain: Record<string, unknown> = {};
  for (const [key, value] of Object.entries(parseTable(text, file))) {
    const name = nameKey(key);
    const tables = isRecord(value) ? Object.entries(value) : undefined;
    if (name === "version") checkVersion(value, file);
    else if (name === "hosts") config.hosts = parseInventory(value, file);
    else if (name === "webhooks") config.webhooks = [value].flat().map((each) => toSection("[webhooks]", each, file));
    else if (name === "aliases" && tables)
      for (const [alias, each] of tables) config.aliases.set(nameKey(alias), toAlias(alias, each, file));
    else if (name === "tiers" && tables) {
      for (const [tier, each] of tables)
        config.tiers.set(parseValue(Tier, tier, `A tier in ${file}`), toSection(`tiers.${tier}`, each, file));
    } else plain[key] = value;
  }
  return { ...config, settings: toSection("", plain, file).settings };
}

function toSection(name: string, table: unknown, file: string): Section {
  if (!isRecord(table))
    throw new UsageProblem(`${quote(name)} in ${file} must be a table.`, `Write [${name}] above its settings.`);
  const settings = new Map<string, string[]>();
  for (const [key, value] of Object.entries(table)) {
    if (settings.has(nameKey(key))) throw new UsageProblem(`${file} sets ${quote(key)} twice.`, "Keep one.");
    settings.set(nameKey(key), toTexts(key, value, file));
  }
  return { name, settings };
}

/** An alias is its targets, or a table of them and rollout options. */
function toAlias(name: string, value: unknown, file: string): Alias {
  const { settings } = toSection(name, isRecord(value) ? value : { targets: value }, file);
  const targets = settings.get("targets") ?? settings.get("target") ?? [];
  for (const key of ["targets", "target"]) settings.delete(key);
  return { name: `aliases.${name}`, targets, settings };
}

/** A misspelt setting would silently leave a default in force. */
export function refuseUnknownSettings({ settings, file }: Config, flags: Flags): void {
  for (const name of settings.keys()) {
    const flag = Object.hasOwn(flags, name) ? flags[name] : undefined;
    if (flag?.typedOnly)
      throw new UsageProblem(`${file} sets ${name}, which counts only on the command line.`, "Remove it.");
    if (flag) continue;
    const key = name.replaceAll("-", "_");
    const known = [...SECTIONS, ...Object.keys(flags)].map((each) => each.replaceAll("-", "_"));
    throw new UsageProblem(`${file} has the unknown setting ${quote(key)}.${didYouMean(key, known)}`);
  }
}

/** The names of settings and aliases ignore letter case, and take `-` and `_` as one. */
export function nameKey(name: string): string {
  return name.toLowerCase().replaceAll("_", "-");
}

export function parseInventory(value: unknown, file: string): Inventory {
  const parsed = v.safeParse(Inventory, value, { abortEarly: true });
  if (parsed.success) return parsed.output;
  throw new UsageProblem(`The hosts in ${file} are wrong: ${describeIssue(parsed.issues)}`);
}

export function readTextFile(file: string, whenAbsent?: string): string {
  try {
    return decodeFile(readFileSync(file));
  } catch (cause) {
    const absent = errnoOf(cause) === "ENOENT" || errnoOf(cause) === "ENOTDIR";
    if (absent && whenAbsent !== undefined) return whenAbsent;
    const reason = absent ? "it does not exist" : messageOf(cause);
    throw new UsageProblem(`Cannot read ${file}: ${reason}.`, "Check its path and permissions.", { cause });
  }
}

/** A token or a webhook's secret. */
export function readSecretFile(file: string): string {
  const secret = readTextFile(file).trim();
  if (secret.length >= MIN_SECRET_LENGTH && !secret.includes("\n")) return secret;
  throw new UsageProblem(
    `${file} must hold one line of at least ${MIN_SECRET_LENGTH} characters.`,
    "openssl rand -hex 32 makes a good secret.",
  );
}

function parseTable(text: string, file: string): Record<string, unknown> {
  try {
    return parseToml(text);
  } catch (cause) {
    if (!(cause instanceof TomlError)) throw cause;
    const reason = cause.message.split("\n")[0]?.replace("Invalid TOML document: ", "");
    throw new UsageProblem(`${file}, line ${cause.line}: ${reason}.`, 'A setting reads: branch = "main"', { cause });
  }
}

function checkVersion(version: unknown, file: string): void {
  if (version === FORMAT_VERSION) return;
  throw new UsageProblem(
    `${file} has version ${quote(version)}, and this release reads ${FORMAT_VERSION}.`,
    "Upgrade homelab-deploy.",
  );
}

function toTexts(key: string, value: unknown, file: string): string[] {
  const list: unknown[] = Array.isArray(value) ? value : [value];
  if (v.is(v.array(Scalar), list)) return list.map((each) => String(each).trim());
  throw new UsageProblem(`${quote(key)} in ${file} must be a value or a list.${didYouMean(key, SECTIONS)}`);
}
