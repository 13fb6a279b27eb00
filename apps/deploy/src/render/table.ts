import { columnsOf, wrap } from "@homelab-deploy/command-line";
import { paint } from "./style.ts";

export interface TableOptions {
  /** The columns that may move to a line under their row, the least important first. */
  movable?: string[];
  columns?: number;
}

interface Column {
  title: string;
  index: number;
  width: number;
}

const GAP = 2;
const NOTE_INDENT = "    ";
/** A column any narrower would send most of its cells onto a line of their own. */
const NARROWEST = 16;

/** Aligned columns. Where a terminal is too narrow for them, a row takes more lines, and nothing is cut. */
export function formatTable(
  header: string[],
  rows: string[][],
  { movable = [], columns = columnsOf(process.stdout) }: TableOptions = {},
): string {
  const { shown, moved } = arrange(measure(header, rows), rows, movable, columns);
  const lines = rows.flatMap((row) => {
    const notes = moved.flatMap(({ title, index }) =>
      row[index] ? `${paint("dim", `${title.toLowerCase()}:`)} ${row[index]}` : [],
    );
    return [formatRow(row, shown, columns), ...formatNotes(notes, columns)];
  });
  return [paint("bold", formatRow(header, shown, columns)), ...lines].join("\n");
}

/** Whether each row would take one line. */
export function fitsTerminal(header: string[], rows: string[][]): boolean {
  return widthOf(measure(header, rows)) <= columnsOf(process.stdout);
}

/** In local time, such as 2026-12-20 14:05. */
export function formatTime(ms: number): string {
  const local = new Date(ms - new Date(ms).getTimezoneOffset() * 60_000);
  return Number.isNaN(local.getTime()) ? "" : local.toISOString().slice(0, 16).replace("T", " ");
}

function measure(header: string[], rows: string[][]): Column[] {
  return header.map((title, index) => ({
    title,
    index,
    width: rows.reduce((widest, row) => Math.max(widest, Bun.stringWidth(row[index] ?? "")), title.length),
  }));
}

function widthOf(columns: Column[]): number {
  return columns.reduce((sum, { width }) => sum + GAP + width, -GAP);
}

/** Gives up as little as it must: empty columns, then movable ones, then the width of the widest, then the last. */
function arrange(
  all: Column[],
  rows: string[][],
  movable: string[],
  limit: number,
): { shown: Column[]; moved: Column[] } {
  if (widthOf(all) <= limit) return { shown: all, moved: [] };
  const filled = all.filter(({ index }) => rows.some((row) => row[index]));
  let shown = filled;
  for (const title of movable) if (widthOf(shown) > limit) shown = shown.filter((column) => column.title !== title);
  while (shown.length > 1 && widthOf(capped(shown, NARROWEST)) > limit) shown = shown.slice(0, -1);
  let cap = limit;
  while (cap > NARROWEST && widthOf(capped(shown, cap)) > limit) cap--;
  return { shown: capped(shown, cap), moved: filled.filter((column) => !shown.includes(column)) };
}

function capped(columns: Column[], cap: number): Column[] {
  return columns.map((column) => ({ ...column, width: Math.min(column.width, cap) }));
}

/** After a cell that is wider than its column, the row goes on in the next line. */
function formatRow(row: string[], shown: Column[], limit: number): string {
  const lines: string[] = [];
  let [line, offset] = ["", 0];
  for (const { index, width } of shown) {
    const cell = row[index] || "-";
    const lead = line + " ".repeat(offset - Bun.stringWidth(line));
    const overflows = Bun.stringWidth(cell) > width;
    if (overflows) lines.push(wrap(cell, limit, { lead, indent: " ".repeat(Math.max(GAP, offset)) }));
    line = overflows ? "" : lead + cell;
    offset += width + GAP;
  }
  return [...lines, line].filter(Boolean).join("\n");
}

/** As many to a line as fit whole. */
function formatNotes(notes: string[], limit: number): string[] {
  const lines: string[] = [];
  for (const note of notes) {
    const joined = `${lines.at(-1)}  ${note}`;
    if (lines.length > 0 && Bun.stringWidth(NOTE_INDENT + joined) <= limit) lines[lines.length - 1] = joined;
    else lines.push(note);
  }
  return lines.map((line) => wrap(line, limit, { lead: NOTE_INDENT, indent: `${NOTE_INDENT}  ` }));
}
