import { byName } from "@homelab-deploy/fleet";
import { formatDuration } from "@homelab-deploy/protocol";
import { type Colour, clip, paint } from "./style.ts";

/** In the order in which they deserve a line when there is no room for all. */
const STATES = ["failed", "missing", "working", "waiting", "done"] as const;
type State = (typeof STATES)[number];

export interface Row {
  hostname: string;
  state: State;
  phase: string;
  detail: string;
  wave?: number;
  startedMs?: number;
  endedMs?: number | undefined;
}

const SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏";
const MARKS: Record<State, [string, Colour]> = {
  failed: ["✖", "red"],
  missing: ["?", "yellow"],
  working: ["", "cyan"],
  waiting: ["·", "dim"],
  done: ["✔", "green"],
};

/** The lines of the live view. They always fit the terminal, or redrawing would leave debris. */
export function renderFrame(
  rows: Row[],
  elapsedMs: number,
  size: { columns: number; rows: number },
  title?: string,
): string[] {
  const room = Math.max(2, size.rows - (title ? 3 : 2));
  const inOrder = (a: Row, b: Row): number => (a.wave ?? 0) - (b.wave ?? 0) || byName(a.hostname, b.hostname);
  const ranked =
    rows.length <= room
      ? rows
      : rows.toSorted((a, b) => STATES.indexOf(a.state) - STATES.indexOf(b.state) || inOrder(a, b));
  const folded = rows.length <= room ? [] : ranked.slice(room - 1);
  const shown = ranked.slice(0, rows.length - folded.length).sort(inOrder);
  const waveWidth = `${Math.max(0, ...shown.map((row) => row.wave ?? 0))}`.length;
  const nameWidth = Math.min(Math.floor(size.columns / 3), Math.max(0, ...shown.map((row) => row.hostname.length)));

  const lines = shown.map((row) => {
    const [mark, colour] = MARKS[row.state];
    const time =
      row.startedMs === undefined
        ? ""
        : formatDuration(Math.floor(((row.endedMs ?? elapsedMs) - row.startedMs) / 1000) * 1000);
    const wave = row.wave && size.columns >= 60 ? `wave ${`${row.wave}`.padEnd(waveWidth)}  ` : "";
    const name = clipMiddle(row.hostname, nameWidth).padEnd(nameWidth);
    const facts = clip(`${name}  ${wave}${row.phase.padEnd(9)} ${time.padStart(6)}  `, size.columns - 3);
    const detail = clip(row.detail.trim(), size.columns - 3 - facts.length);
    return `${paint(colour, mark || SPINNER.charAt(Math.floor(elapsedMs / 100) % SPINNER.length))} ${facts}${paint("dim", detail)}`;
  });
  if (title) lines.unshift(paint("bold", clip(title, size.columns - 1)));
  if (folded.length === 0) return lines;
  const counts = STATES.map((state) => [folded.filter((row) => row.state === state).length, state]).filter(
    ([count]) => count,
  );
  return [
    ...lines,
    paint("dim", clip(`… ${folded.length} more: ${counts.map((pair) => pair.join(" ")).join(", ")}`, size.columns - 1)),
  ];
}

/** Long hostnames tend to differ at their end. */
function clipMiddle(name: string, width: number): string {
  const tail = Math.floor(width / 2);
  return name.length <= width
    ? name
    : `${name.slice(0, Math.max(0, width - tail - 1))}…${name.slice(name.length - tail)}`;
}
