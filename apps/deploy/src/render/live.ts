import type { FleetEvent } from "@homelab-deploy/fleet";
import { isFinal, type Response, succeeded } from "@homelab-deploy/protocol";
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
  private title: string | undefined;
  private drawn: string[] = [];

  constructor(private readonly stream: NodeJS.WriteStream) {}

  show(event: FleetEvent): void {
    switch (event.type) {
      case "warning":
        this.scrolling.push(formatWarning(event.message, this.stream));
        break;
      case "expected":
        for (const hostname of event.hostnames)
          this.update(hostname, { startedMs: this.elapsed(), endedMs: undefined });
        break;
      case "waves":
        this.scrolling.push(`Rollout ${event.id}`);
        for (const [index, { hostnames }] of event.waves.entries())
          for (const hostname of hostnames) this.update(hostname, { wave: index + 1 });
        break;
      case "step":
        this.title = event.title;
        break;
      case "standing":
        this.update(event.hostname, { state: "waiting", phase: event.standing, detail: "", endedMs: this.elapsed() });
        break;
      case "missing":
        this.update(event.hostname, {
          state: "missing",
          phase: "missing",
          detail: event.reason.replace(/\n.*/s, ""),
          endedMs: this.elapsed(),
        });
        break;
      case "response":
        this.showResponse(event.response);
    }
  }

  close(): void {
    clearInterval(this.timer);
    this.rows.clear();
    this.title = undefined;
    this.draw();
  }

  private showResponse(response: Response): void {
    const { hostname, status, phase, message } = response;
    const detail = message.split("\n")[0] ?? "";
    this.scrolling.push(...formatOutput(response));
    if (isFinal(response))
      this.update(hostname, {
        state: succeeded(response) ? "done" : "failed",
        phase: status,
        detail,
        endedMs: this.elapsed(),
      });
    else this.update(hostname, { state: "working", phase: phase ?? status, detail, endedMs: undefined });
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
    const frame = renderFrame(
      [...this.rows.values()],
      this.elapsed(),
      { columns, rows: this.stream.rows || 24 },
      this.title,
    );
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
