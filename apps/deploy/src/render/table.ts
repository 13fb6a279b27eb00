import { clip, isTerminal, paint } from "./style.ts";

/** Aligned columns. On a terminal, rows are cut to its width. */
export function formatTable(header: string[], rows: string[][]): string {
  const cells = [header, ...rows.map((row) => row.map((cell) => cell || "-"))];
  const widths = header.map((_, column) => Math.max(...cells.map((row) => Bun.stringWidth(row[column] ?? ""))));
  const limit = isTerminal(process.stdout) ? process.stdout.columns || Infinity : Infinity;
  const lines = cells.map((row) => {
    const padded = row.map((cell, column) => cell + " ".repeat((widths[column] ?? 0) - Bun.stringWidth(cell)));
    return clip(padded.join("  ").trimEnd(), limit);
  });
  return lines.map((line, index) => (index === 0 ? paint("bold", line) : line)).join("\n");
}

/** In local time, such as 2026-12-20 14:05. */
export function formatTime(ms: number): string {
  const local = new Date(ms - new Date(ms).getTimezoneOffset() * 60_000);
  return Number.isNaN(local.getTime()) ? "" : local.toISOString().slice(0, 16).replace("T", " ");
}
