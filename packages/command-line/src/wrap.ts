/** What starts the first line, and what starts the others. Either may be coloured. */
export interface Margins {
  lead?: string;
  /** As many spaces as the lead is wide, unless set. */
  indent?: string;
}

/** A line that is indented this far cannot pass for one of our own. */
const LEAST_INDENT = 2;
const PLAIN_WORD = /^[!-~]+$/;

/** How wide a line may be. A pipe gets whole lines, for grep. */
export function columnsOf(stream: NodeJS.WriteStream): number {
  return (stream.isTTY && stream.columns) || Infinity;
}

/** Breaks text between words. A line that is indented keeps its indent where it goes on. */
export function wrap(text: string, columns: number, { lead = "", indent }: Margins = {}): string {
  const margin = indent ?? " ".repeat(Bun.stringWidth(lead));
  return text
    .split("\n")
    .flatMap((line, index) => wrapLine(line, columns, index === 0 ? lead : margin, margin))
    .join("\n");
}

function wrapLine(line: string, columns: number, lead: string, indent: string): string[] {
  if (Bun.stringWidth(lead + line) <= columns) return [lead + line];
  const margin = indent + " ".repeat(Math.min(line.length - line.trimStart().length, Math.floor(columns / 4)));
  const lines: string[] = [];
  let current = lead;
  for (const { 0: spaced, 1: word = "", index } of line.matchAll(/ *([^ ]+)/g)) {
    if (Bun.stringWidth(current + spaced) <= columns) {
      current += spaced;
      continue;
    }
    const staysBesideLead = index === 0 && Bun.stringWidth(lead) <= Bun.stringWidth(margin);
    if (!staysBesideLead) lines.push(current.trimEnd());
    const placed = place(word, columns, staysBesideLead ? lead : margin, margin);
    current = placed.pop() ?? "";
    lines.push(...placed);
  }
  return [...lines, current];
}

/** Starts a line with a word, however long. */
function place(word: string, columns: number, lead: string, margin: string): string[] {
  const spare = columns - Bun.stringWidth(word);
  if (spare >= Bun.stringWidth(lead)) return [lead + word];
  if (spare >= LEAST_INDENT && margin.trim() === "") return [lead.trimEnd(), " ".repeat(spare) + word].filter(Boolean);
  // The terminal folds a long path or URL itself, so that it can still be copied whole.
  if (PLAIN_WORD.test(word)) return [lead + word];
  // A word with other characters is folded here. At the left edge, it could imitate one of our own lines.
  const lines: string[] = [];
  let current = lead;
  for (const character of word) {
    if (Bun.stringWidth(current + character) > columns) {
      lines.push(current);
      current = margin;
    }
    current += character;
  }
  return [...lines, current];
}
