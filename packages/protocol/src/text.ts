import { MAX_LINE_LENGTH, MAX_MESSAGE_LENGTH } from "./limits.ts";

// biome-ignore lint/suspicious/noControlCharactersInRegex: these are what it removes
const ESCAPE_SEQUENCES = /\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)/g;
// Format characters include the ones that reorder or hide text.
const INVISIBLE = /[^\P{Cc}\n]|[\p{Cf}\p{Zl}\p{Zp}\p{Cs}]/gu;
const URL_CREDENTIALS = /(:\/\/)[^\s/]*@/g;
const SSH_USER = /ssh:\/\/[^\s/:@]+@$/;
const SECRET_PARAMETER = /([?&][\w-]{0,30}(?:token|password|secret)=)[^\s&#'"]+/gi;
const NKEY_SEED = /S[UAONCX][A-Z2-7]{56}/g;

/** Text that cannot drive a terminal and holds no credentials. Line breaks stay. */
export function cleanText(text: string, maxLength: number = MAX_MESSAGE_LENGTH): string {
  // Cutting comes last, so that it cannot leave half a secret unrecognised.
  const visible = text.replace(ESCAPE_SEQUENCES, "").replaceAll("\t", "  ").replace(INVISIBLE, "");
  return shorten(redact(visible), maxLength);
}

export function cleanLine(text: string, maxLength: number = MAX_LINE_LENGTH): string {
  return cleanText(text.replaceAll("\n", " "), maxLength);
}

/** A value from outside, fit to stand inside a message. */
export function quote(value: unknown): string {
  return cleanLine(JSON.stringify(value) ?? "nothing", 120);
}

export function redact(text: string): string {
  return text
    .replace(URL_CREDENTIALS, (found: string, slashes: string, at: number) =>
      SSH_USER.test(text.slice(Math.max(0, at - 3), at + found.length)) ? found : `${slashes}***@`,
    )
    .replace(SECRET_PARAMETER, "$1***")
    .replace(NKEY_SEED, "[seed]");
}

export function shortCommit(commit: string): string {
  return commit.slice(0, 8);
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** The first `count` lines, and then one that says how many are left out. */
export function firstLines(lines: string[], count: number): string[] {
  return lines.length <= count ? lines : [...lines.slice(0, count), `… and ${lines.length - count} more`];
}

export function formatDuration(ms: number): string {
  if (ms < 9950) return `${Number((ms / 1000).toFixed(1))}s`;
  const seconds = Math.round(ms / 1000);
  if (seconds < 60) return `${seconds}s`;
  const minutes = Math.floor(seconds / 60);
  if (minutes < 60) return `${minutes}m${seconds % 60 ? `${seconds % 60}s` : ""}`;
  const hours = Math.floor(minutes / 60);
  return hours < 48 ? `${hours}h${minutes % 60 ? `${minutes % 60}m` : ""}` : `${Math.floor(hours / 24)}d`;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, Math.abs(bytes))) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** The candidate that `word` most likely misspells, if any is close. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  const typed = word.toLowerCase().slice(0, 100);
  let best: string | undefined;
  let least = Math.max(1, Math.floor(typed.length / 3)) + 1;
  for (const candidate of candidates) {
    const lower = candidate.toLowerCase();
    const distance = Math.min(editDistance(typed, lower), typed.length > 2 && lower.startsWith(typed) ? 1 : least);
    if (distance < least) [best, least] = [candidate, distance];
  }
  return best;
}

/** " Did you mean …?", or nothing where no candidate is close. */
export function didYouMean(word: string, candidates: Iterable<string>): string {
  const guess = nearest(word, candidates);
  return guess === undefined ? "" : ` Did you mean ${guess}?`;
}

function shorten(text: string, maxLength: number): string {
  return text.length <= maxLength ? text : `${text.slice(0, maxLength - 1).toWellFormed()}…`;
}

/** Counts two swapped letters as one edit. */
export function editDistance(a: string, b: string): number {
  const rows: number[][] = [];
  const at = (i: number, j: number): number => (i < 0 || j < 0 ? Math.max(i, j) + 1 : (rows[i]?.[j] ?? 0));
  for (let i = 0; i < a.length; i++) {
    const row: number[] = [];
    rows.push(row);
    for (let j = 0; j < b.length; j++) {
      const swap = i > 0 && j > 0 && a[i] === b[j - 1] && a[i - 1] === b[j] ? at(i - 2, j - 2) + 1 : Infinity;
      row.push(Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, at(i - 1, j - 1) + (a[i] === b[j] ? 0 : 1), swap));
    }
  }
  return at(a.length - 1, b.length - 1);
}
