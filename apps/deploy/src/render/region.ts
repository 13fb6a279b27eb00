import { suspendEcho } from "./echo.ts";

// With wrapping off, a character that is wider than we think cannot push the rows apart.
const [WRAP_OFF, WRAP_ON] = ["\x1b[?7l", "\x1b[?7h"];

/** The last lines of the terminal, redrawn in place. */
export class Region {
  /** Lines that scroll away above the frame. */
  private scrolling: string[] = [];
  private drawn: string[] = [];
  private restoreEcho: (() => void) | undefined;

  constructor(private readonly stream: NodeJS.WriteStream) {}

  get size(): { columns: number; rows: number } {
    return { columns: this.stream.columns || 80, rows: this.stream.rows || 24 };
  }

  /** Prints text above the frame, when that is next drawn. */
  scroll(texts: string[]): void {
    this.scrolling.push(...texts.flatMap((text) => text.split("\n")));
  }

  /** The frame must fit the terminal. */
  draw(frame: string[]): void {
    // An echoed Enter moves the cursor, and the next frame would leave a row behind. Until the first frame, a
    // --nkey-command may still be asking for something.
    if (frame.length > 0) this.restoreEcho ??= suspendEcho();
    const { columns } = this.size;
    // A terminal that has just become narrower has wrapped the last frame.
    const height = this.drawn.reduce((sum, line) => sum + Math.max(1, Math.ceil(Bun.stringWidth(line) / columns)), 0);
    // Line by line, because tmux copies a screen that is cleared at once into its history.
    const text = (lines: string[]): string => lines.map((line) => `\x1b[2K${line}\n`).join("");
    const up = (count: number): string => (count > 0 ? `\x1b[${count}A` : "");
    // The terminal folds a long scrolling line over rows that it does not clear.
    const wipe = this.scrolling.length > 0 ? text(Array(height).fill("")) + up(height) : "";
    const stale: string[] = Array(Math.max(0, height - this.scrolling.length - frame.length)).fill("");
    this.stream.write(
      `\r${up(height)}${wipe}${text(this.scrolling)}${WRAP_OFF}${text([...frame, ...stale])}${WRAP_ON}${up(stale.length)}`,
    );
    this.scrolling = [];
    this.drawn = frame;
  }

  /** Takes the frame away. */
  close(): void {
    this.draw([]);
    this.restoreEcho?.();
    this.restoreEcho = undefined;
  }
}
