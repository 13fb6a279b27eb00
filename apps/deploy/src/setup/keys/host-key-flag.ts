import { expandPath, plainSpaces, readTextFile } from "@homelab-deploy/command-line";
import { isUserKey, Name, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { listedName } from "./known-hosts.ts";
import { noUsableKey, parseSshLines, refusePrivateKey } from "./ssh-lines.ts";

const KEY_TEXT = /[\r\n]|\sAAAA|^U[A-Z2-7]{40,}$|^$/;

/** Public NKeys by hostname. No message quotes a value, because it may be a private key. */
export function readHostKeys(values: string[]): Map<string, string> {
  const keys = new Map<string, string>();
  for (const value of values) {
    refusePrivateKey(value, "--host-key");
    const [, hostname, given = ""] = /^([^=]*)=(.*)$/s.exec(value) ?? [];
    if (!v.is(Name, hostname))
      throw new UsageProblem(
        "--host-key must be NAME=FILE or NAME=TEXT.",
        "Write, for example: --host-key web1=ssh_host_ed25519_key.pub",
      );
    if (keys.has(hostname)) throw new UsageProblem(`--host-key names ${hostname} twice.`, "Keep one.");
    const file = KEY_TEXT.test(given.trim()) ? undefined : expandPath(given);
    keys.set(hostname, keyIn(file === undefined ? given : readTextFile(file), file ?? "--host-key", hostname));
  }
  return keys;
}

function keyIn(text: string, source: string, hostname: string): string {
  refusePrivateKey(text, source);
  const word = plainSpaces(text).trim();
  if (isUserKey(word)) return word;
  if (/^U[A-Z2-7]+$/.test(word))
    throw new UsageProblem(`For ${hostname}, ${source} holds an NKey that is cut short or damaged.`, "Copy it again.");

  const all = parseSshLines(text);
  const revoked = all.filter(({ marker }) => marker === "@revoked").map(({ key }) => key);
  const lines = all.filter(({ marker, key }) => marker === undefined && !(key && revoked.includes(key)));
  // One scan may cover several hosts. A scan by address names none of them.
  const named = lines.filter((line) => listedName(line, hostname, [hostname.toLowerCase()]));
  const candidates = named.length > 0 ? named : lines;
  const [key, ...others] = new Set(candidates.flatMap((line) => line.key ?? []));
  if (key === undefined) throw noUsableKey(candidates, source, hostname);
  if (others.length > 0)
    throw new UsageProblem(
      `For ${hostname}, ${source} holds ${others.length + 1} different Ed25519 keys.`,
      "Give only the line of this host.",
    );
  return key;
}
