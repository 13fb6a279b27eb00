import { readFileSync } from "node:fs";
import { decodeFile, errnoOf, MIN_SECRET_LENGTH, messageOf, UsageProblem } from "@homelab-deploy/protocol";

/** Names a place in a file for a message: the line of a key, found by the keys that lead to it. */
export type Place = (...keys: string[]) => string;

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

export function placesIn(text: string, file: string): Place {
  return (...keys) => {
    // Comments are blanked, so that a key is not found in one.
    const searched = text
      .split("\n")
      .map((line) => nameKey(line).replace(/^#.*/, ""))
      .join("\n");
    let at = -1;
    for (const key of keys) {
      const pattern = new RegExp(`(?<![\\w-])${RegExp.escape(nameKey(key))}["']?\\s*[=:.\\]]`, "g");
      pattern.lastIndex = at + 1;
      at = pattern.exec(searched)?.index ?? at;
    }
    return at < 0 ? file : `${file}, line ${searched.slice(0, at).split("\n").length}`;
  };
}

/** The names of settings and aliases ignore letter case, and take `-` and `_` as one. */
export function nameKey(name: string): string {
  return name.trim().toLowerCase().replaceAll("_", "-");
}

/** Text that was copied from a web page often has no-break or zero-width spaces. */
export function plainSpaces(text: string): string {
  return text.replace(/[\u00a0\u2007\u202f]/g, " ").replace(/[\u200b\ufeff]/g, "");
}
