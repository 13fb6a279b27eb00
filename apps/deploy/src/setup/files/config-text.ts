// Edits config.toml as text, so that the user's comments and order stay.
import { isDeepStrictEqual } from "node:util";
import { type Config, parseConfig } from "@homelab-deploy/command-line";
import { UsageProblem } from "@homelab-deploy/protocol";

export type Settings = Record<string, string | boolean | undefined>;

/** Sets top-level keys. Those that are undefined stay as they are. */
export function withSettings(text: string, settings: Settings): string {
  const tablesAt = /^\s*\[(?:[^\n,"]+|[\w. ]+\.\s*"[^\n]*)\]\s*(#.*)?$/m.exec(text)?.index ?? text.length;
  let head = `${text.slice(0, tablesAt).trimEnd()}\n`;
  for (const [key, value] of Object.entries(settings)) {
    if (value === undefined) continue;
    const line = `${key} = ${JSON.stringify(value)}`;
    const name = `["']?${key.replaceAll("_", "[_-]")}["']?`;
    const existing = new RegExp(`^[ \\t]*${name}\\s*=\\s*("(?:[^"\\\\]|\\\\.)*"|'[^']*'|\\[[^\\]]*\\]|\\w+)`, "im");
    head = existing.test(head) ? head.replace(existing, () => line) : `${head}${line}\n`;
  }
  return tablesAt < text.length ? `${head}\n${text.slice(tablesAt).trimStart()}` : head;
}

/** Sets the key of a host under [hosts]. Undefined where its entry is written in a way that this cannot edit. */
export function withHostKey(text: string, hostname: string, key: string): string | undefined {
  const before = parseConfig(text, "");
  const entry = before.hosts[hostname];
  if (entry === undefined || entry.key === key) return text;
  const name = `(?<![\\w-])["']?${hostname}["']?`;
  const value = `key = "${key}"`;
  const edits: [RegExp, string][] =
    entry.key === undefined
      ? [
          [new RegExp(`^[ \\t]*\\[.*${name}\\s*\\].*`, "gm"), `$&\n${value}`],
          [new RegExp(`${name}\\s*=\\s*\\{`, "g"), `$& ${value},`],
          [new RegExp(`^([^#\\n]*${name}\\s*\\.\\s*)tier\\b.*`, "gim"), `$&\n$1${value}`],
        ]
      : [[/\bkey\s*=\s*("[^"]*"|'[^']*')/gi, value]];
  // TOML has many ways to write a table. Each place that may be the entry is tried, and the parser judges the result.
  const wanted = meaning({ ...before, hosts: { ...before.hosts, [hostname]: { ...entry, key } } });
  for (const [pattern, replacement] of edits) {
    for (const { 0: found, index } of text.matchAll(pattern)) {
      const edited = text.slice(0, index) + found.replace(pattern, replacement) + text.slice(index + found.length);
      if (means(edited, wanted)) return edited;
    }
  }
  return undefined;
}

function means(text: string, wanted: unknown): boolean {
  try {
    return isDeepStrictEqual(meaning(parseConfig(text, "")), wanted);
  } catch (error) {
    if (error instanceof UsageProblem) return false;
    throw error;
  }
}

function meaning({ hosts, settings, aliases, tiers, webhooks }: Config): unknown {
  return [hosts, settings, [...aliases.values(), ...tiers.values(), ...webhooks].map((section) => section.settings)];
}
