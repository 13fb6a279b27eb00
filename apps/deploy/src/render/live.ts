import type { FleetEvent } from "@homelab-deploy/fleet";
import { isFinal, succeeded } from "@homelab-deploy/protocol";
import { type Row, renderFrame } from "./frame.ts";
import { formatWarning } from "./messages.ts";
import { formatOutput } from "./plain.ts";
import type { View } from "./view.ts";

const FRAME_MS = 100;
// With wrapping off, a character that is wider than we think cannot push the rows apart.
const [WRAP_OFF, WRAP_ON] = ["\x1b[?7l", "\x1b[?7h"];

/** One line per host, redrawn in place. */
export class LiveView implements View {
  private readonly rows = new Map<string, Row>();
  private readonly timer = setInterval(() => this.draw(), FRAME_MS);
  private readonly since = performance.now();
  /** Lines that scroll away above the rows. */
  private scrolling: string[] = [];
  private drawn: string[] = [];

  constructor(private readonly stream: NodeJS.WriteStream) {}

  show(event: FleetEvent): void {
    if (event.type === "warning") this.scrolling.push(formatWarning(event.message, this.stream));
    if (event.type === "expected") for (const hostname of event.hostnames) this.update(hostname, {});
    if (event.type === "missing")
      this.update(event.hostname, { state: "missing", phase: "missing", detail: event.reason, tookMs: this.elapsed() });
    if (event.type !== "response") return;

    const { response } = event;
    const detail = response.message.split("\n")[0] ?? "";
    this.scrolling.push(...formatOutput(response));
    if (isFinal(response)) {
      this.update(response.hostname, {
        state: succeeded(response) ? "done" : "failed",
        phase: response.status,
        detail,
        tookMs: this.elapsed(),
      });
    } else
      this.update(response.hostname, {
        state: "working",
        phase: response.phase ?? response.status,
        detail,
        tookMs: undefined,
      });
  }

  close(): void {
    clearInterval(this.timer);
    this.rows.clear();
    this.draw();
  }

  private update(hostname: string, change: Partial<Row>): void {
    const row: Row = this.rows.get(hostname) ?? { hostname, state: "waiting", phase: "waiting", detail: "" };
    this.rows.set(hostname, { ...row, ...change });
  }

  private elapsed(): number {
    return performance.now() - this.since;
  }

  private draw(): void {
    const columns = this.stream.columns || 80;
    const frame = renderFrame([...this.rows.values()], this.elapsed(), { columns, rows: this.stream.rows || 24 });
    // A terminal that has just become narrower has wrapped the last frame.
    const height = this.drawn.reduce((sum, line) => sum + Math.max(1, Math.ceil(Bun.stringWidth(line) / columns)), 0);
    // Line by line, because tmux copies a screen that is cleared at once into its history.
    const text = (lines: string[]): string => lines.map((line) => `\x1b[2K${line}\n`).join("");
    const up = (count: number): string => (count > 0 ? `\x1b[${count}A` : "");
    const stale: string[] = Array(Math.max(0, height - this.scrolling.length - frame.length)).fill("");
    this.stream.write(
      `\r${up(height)}${text(this.scrolling)}${WRAP_OFF}${text([...frame, ...stale])}${WRAP_ON}${up(stale.length)}`,
    );
    this.scrolling = [];
    this.drawn = frame;
  }
}
