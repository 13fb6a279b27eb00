import { expect, test } from "bun:test";
import { wrap } from "./wrap.ts";

test("at any width, every word stays whole and in order, and every line fits", () => {
  const text = "NATS does not let 日本語 the key publish to deploy.prod.all.\n  Use a key with that right.";
  for (let columns = 20; columns < 70; columns++) {
    const lines = wrap(text, columns, { lead: "\x1b[31m✖\x1b[0m " }).split("\n");
    expect(Math.max(...lines.map((line) => Bun.stringWidth(line)))).toBeLessThanOrEqual(columns);
    expect(lines.slice(1).filter((line) => !line.startsWith("  "))).toEqual([]);
    expect(lines.join(" ").split(/\s+/).slice(1)).toEqual(text.split(/\s+/));
  }
});

test("an indented line keeps its indent", () => {
  expect(wrap("error:\n  at line one of two", 16, { lead: "> " })).toBe("> error:\n    at line one\n    of two");
});

test("a long path gives up some of the indent, or else is left whole for the terminal to fold", () => {
  const lines = (path) => wrap(`see ${path} now`, 20, { lead: "✖ web1  " }).split("\n");
  expect(lines("/nix/store/abcde")).toEqual(["✖ web1  see", "    /nix/store/abcde", "        now"]);
  expect(lines("/nix/store/abcde-system")[1]).toBe("        /nix/store/abcde-system");
});

test("a long word that could pass for a result never reaches the left edge", () => {
  const lines = wrap(`${"x".repeat(12)}✔\u2800ns1\u2800Switched`, 20, { lead: "✖ web1  " }).split("\n");
  expect(lines).toEqual([`✖ web1  ${"x".repeat(12)}`, "        ✔\u2800ns1\u2800Switch", "        ed"]);
});
