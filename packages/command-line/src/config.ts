import { join } from "node:path";
import { didYouMean, type Inventory, isRecord, quote, Tier, UsageProblem } from "@homelab-deploy/protocol";
import { parse as parseToml, TomlError } from "smol-toml";
import * as v from "valibot";
import { type Flags, optional } from "./flags.ts";
import { parseInventory } from "./inventory-file.ts";
import { type Environment, type FileSettings, parseValue, readFlags, type Scanned } from "./parse.ts";
import { nameKey, type Place, placesIn, plainSpaces, readTextFile } from "./text-file.ts";
import { AnyText, expandPath } from "./values.ts";

/** A table of settings, by flag name. */
export interface Section {
  place: Place;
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
export const TARGET_KEYS = ["target", "targets"];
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

export function parseConfig(saved: string, file: string): Config {
  const text = plainSpaces(saved);
  const place = placesIn(text, file);
  const within =
    (...outer: string[]): Place =>
    (...keys) =>
      place(...outer, ...keys);
  const config: Config = {
    file,
    place,
    settings: new Map(),
    aliases: new Map(),
    tiers: new Map(),
    webhooks: [],
    hosts: {},
  };
  const plain: Record<string, unknown> = {};
  for (const [key, value] of Object.entries(parseTable(text, file))) {
    const name = nameKey(key);
    const tables = isRecord(value) ? Object.entries(value) : undefined;
    if (name === "version") checkVersion(value, place);
    else if (name === "hosts") config.hosts = parseInventory(value, within(key));
    else if (name === "webhooks")
      config.webhooks = [value].flat().map((each, index) => toSection(each, within(...Array(index + 1).fill(key))));
    else if (name === "aliases" && tables) {
      for (const [alias, each] of tables) config.aliases.set(nameKey(alias), toAlias(each, within(key, alias)));
    } else if (name === "tiers" && tables) {
      for (const [tier, each] of tables)
        config.tiers.set(parseValue(Tier, tier, `The tier in ${place(key, tier)}`), toSection(each, within(key, tier)));
    } else plain[key] = value;
  }
  return { ...config, ...toSection(plain, place) };
}

/** A misspelt setting would silently leave a default in force. */
export function refuseUnknownSettings({ settings, place }: Section, known: string[]): void {
  const unknown = [...settings.keys()].find((name) => !known.includes(name));
  if (unknown === undefined) return;
  const [key = "", ...candidates] = [unknown, ...known].map((name) => name.replaceAll("-", "_"));
  throw new UsageProblem(`${place(unknown)}: ${quote(key)} cannot be set here.${didYouMean(key, candidates)}`);
}

/** What the top of a config file may set. */
export function settingNames(flags: Flags): string[] {
  return [...SECTIONS, ...Object.keys(flags).filter((name) => !flags[name]?.typedOnly)];
}

function toSection(table: unknown, place: Place): Section {
  if (!isRecord(table)) throw new UsageProblem(`${place()}: this must be a table of settings.`);
  const settings = new Map<string, string[]>();
  for (const [key, value] of Object.entries(table)) {
    const list: unknown[] = [value].flat();
    if (settings.has(nameKey(key)))
      throw new UsageProblem(`${place(key, key)}: ${quote(key)} is set twice.`, "Keep one.");
    if (!v.is(v.array(Scalar), list))
      throw new UsageProblem(`${place(key)}: ${quote(key)} must be a value or a list.${didYouMean(key, SECTIONS)}`);
    settings.set(
      nameKey(key),
      list.map((each) => String(each).trim()),
    );
  }
  return { place, settings };
}

/** An alias is its targets, or a table of them and rollout options. */
function toAlias(value: unknown, place: Place): Alias {
  const { settings } = toSection(isRecord(value) ? value : { targets: value }, place);
  const targets = TARGET_KEYS.flatMap((key) => settings.get(key) ?? []);
  for (const key of TARGET_KEYS) settings.delete(key);
  return { place, targets, settings };
}

function parseTable(text: string, file: string): Record<string, unknown> {
  try {
    return parseToml(text);
  } catch (cause) {
    if (!(cause instanceof TomlError)) throw cause;
    const reason = cause.message.split("\n")[0]?.replace("Invalid TOML document: ", "");
    const curly = /[“”‘’]/.test(text.split("\n")[cause.line - 1] ?? "") ? "Replace its curly quotes. " : "";
    throw new UsageProblem(`${file}, line ${cause.line}: ${reason}.`, `${curly}A setting reads: branch = "main"`, {
      cause,
    });
  }
}

function checkVersion(version: unknown, place: Place): void {
  if (String(version).trim() === `${FORMAT_VERSION}`) return;
  throw new UsageProblem(
    `${place("version")}: this release reads version ${FORMAT_VERSION}, not ${quote(version)}.`,
    "Upgrade homelab-deploy.",
  );
}
