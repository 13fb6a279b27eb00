// Draws docs/demo.svg from what hd-deploy really shows in a terminal: sh tests/setup/prepare.sh tests/demo/picture.ts
import { REPOSITORY } from "../lab/processes.ts";
import { inTerminal } from "../lab/terminal.ts";
import { commitBreakage, startDemoLab } from "./fleet.ts";

const COLUMNS = 88;
const [CELL, LINE, MARGIN] = [8.4, 19, 16];
const COLOURS = { 31: "#ff7b72", 32: "#7ee787", 33: "#e3b341", 36: "#79c0ff", 2: "#8b949e" };

await using lab = await startDemoLab();
await lab.repo.commit();
const lines = [];
for (const prepare of [() => ["deploy.test.all"], () => commitBreakage(lab)]) {
  const args = await prepare();
  const terminal = await inTerminal(lab, args, { columns: COLUMNS });
  await terminal.shows(/^exit \d/m);
  lines.push(`$ hd-deploy ${args.join(" ")}`, ...(await terminal.screen("-e")).split("\n").slice(0, -1), "");
}
lines.pop();

const texts = lines.map((line, row) => {
  const spans = `0m${line}`.split("\x1b[").map((piece) => {
    const [, code, text] = /^([\d;]*)m(.*)$/s.exec(piece);
    const style = COLOURS[code] ? ` fill="${COLOURS[code]}"` : code === "1" ? ' font-weight="bold"' : "";
    return text && `<tspan${style}>${Bun.escapeHTML(text)}</tspan>`;
  });
  return `<text x="${MARGIN}" y="${MARGIN + LINE * (row + 0.75)}" xml:space="preserve">${spans.join("")}</text>`;
});
const [width, height] = [Math.ceil(COLUMNS * CELL + 2 * MARGIN), lines.length * LINE + 2 * MARGIN];
await Bun.write(
  `${REPOSITORY}/docs/demo.svg`,
  `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="ui-monospace,Menlo,Consolas,'DejaVu Sans Mono',monospace" font-size="14" fill="#e6edf3">
<title>hd-deploy in the demo's lab</title>
<rect width="100%" height="100%" rx="8" fill="#0d1117"/>
${texts.join("\n")}
</svg>
`,
);
