const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 } as const;
export type Colour = keyof typeof CODES;

export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return Boolean(stream.isTTY) && process.env.TERM !== "dumb";
}

export function paint(colour: Colour, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return isTerminal(stream) && !process.env.NO_COLOR && text !== "" ? `\x1b[${CODES[colour]}m${text}\x1b[0m` : text;
}

/** Cuts plain text to a number of terminal cells, between words if there are any. */
export function clip(text: string, width: number): string {
  if (Bun.stringWidth(text) <= width) return text;
  let kept = "";
  for (const character of text) {
    if (Bun.stringWidth(kept + character) >= width) break;
    kept += character;
  }
  const whole = text[kept.length] === " " ? kept : kept.replace(/ +[^ ]*$/, "");
  return width > 0 ? `${whole}…` : "";
}
