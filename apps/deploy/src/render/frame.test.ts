import { expect, test } from "bun:test";
import { renderFrame } from "./frame.ts";

test("with 200 hosts, the failed and the working ones keep their lines and the quiet ones are folded", () => {
  const rows = Array.from({ length: 200 }, (_, n) => {
    const state = (n === 7 && "failed") || (n < 100 && "done") || (n < 105 && "working") || "waiting";
    return {
      hostname: `a-rather-long-host-name-${n}`,
      state,
      phase: state,
      detail: "x".repeat(200),
      wave: Math.floor(n / 5) + 1,
    };
  });
  for (const columns of [40, 120]) {
    const frame = renderFrame(rows, 0, { columns, rows: 12 }, "Wave 21 of 40").map(Bun.stripANSI);
    expect(frame).toHaveLength(10);
    expect(Math.max(...frame.map((line) => Bun.stringWidth(line)))).toBeLessThan(columns);
    expect(frame.slice(1, 7).map((line) => /-(\d+) /.exec(line)[1])).toEqual(["7", "100", "101", "102", "103", "104"]);
    expect([frame[0], frame.at(-1)]).toEqual(["Wave 21 of 40", "… 192 more: 93 waiting, 99 done"]);
  }
});
