import { expect, test } from "bun:test";
import { bytesOf, fitReply } from "./fit.ts";

const ROOMS = [200, 700, 2000, 7800, 65_000];
const lines = Array.from({ length: 200 }, (_, n) => `${n} ${'😀"語'.repeat(n)}`);

test("a final reply always gets through, with its status and an error among its findings", () => {
  const findings = lines.map((message, n) => ({ topic: "check", level: n === 150 ? "error" : "ok", message }));
  const reply = {
    status: "failed",
    error: "health_check_failed",
    message: lines.join("\n"),
    warnings: lines,
    findings,
  };
  for (const room of ROOMS) {
    const [fitted, ...others] = fitReply(reply, room);
    expect([fitted.status, fitted.error, others]).toEqual(["failed", "health_check_failed", []]);
    expect(bytesOf(fitted)).toBeLessThanOrEqual(room);
    expect([fitted.message.includes("max_payload"), fitted.message.isWellFormed()]).toEqual([true, true]);
    if (room >= 2000) expect(fitted.findings.some(({ level }) => level === "error")).toBe(true);
  }
  expect(fitReply(reply, 1e6)).toEqual([reply]);
});

test("output is split without losing a line, and a line is cut only where it could never fit", () => {
  for (const room of ROOMS) {
    const parts = fitReply({ status: "progress", error: null, message: lines[199], lines }, room);
    const sent = parts.flatMap((part) => part.lines);
    expect(sent).toHaveLength(lines.length);
    expect(Math.max(...parts.map(bytesOf))).toBeLessThanOrEqual(room);
    if (room >= 7800) expect(sent).toEqual(lines);
  }
});
