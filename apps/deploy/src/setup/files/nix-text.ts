/** Nix code, which `toNix` writes as it is. */
export class NixCode {
  constructor(readonly code: string) {}
}

export type NixValue =
  string | number | boolean | null | NixCode | NixValue[] | { [name: string]: NixValue | undefined };

const KEYWORDS = ["assert", "else", "if", "in", "inherit", "let", "or", "rec", "then", "with"];
const ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** A value as Nix source. Attributes that are undefined are left out. */
export function toNix(value: NixValue, indent: string = ""): string {
  if (typeof value === "string") return `"${value.replace(/["\\\n\r\t]|\$(?=\{)/g, (c) => ESCAPES[c] ?? `\\${c}`)}"`;
  if (value === null || typeof value !== "object") return String(value);
  if (value instanceof NixCode) return value.code;
  const inner = `${indent}  `;
  if (Array.isArray(value)) {
    const items = value.map((item) => toNix(item, inner));
    if (!items.some((item) => item.includes("\n"))) return ["[", ...items, "]"].join(" ");
    return `[\n${items.map((item) => `${inner}${item}\n`).join("")}${indent}]`;
  }
  const lines = Object.entries(value).flatMap(([name, each]) =>
    each === undefined ? [] : [`${inner}${attributeName(name)} = ${toNix(each, inner)};\n`],
  );
  return lines.length === 0 ? "{ }" : `{\n${lines.join("")}${indent}}`;
}

function attributeName(name: string): string {
  return /^[A-Za-z_][\w-]*$/.test(name) && !KEYWORDS.includes(name) ? name : toNix(name);
}
