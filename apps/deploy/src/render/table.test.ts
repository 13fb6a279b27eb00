import { expect, test } from "bun:test";
import { formatTable } from "./table.ts";

const HEADER = ["HOST", "UNIT", "STATE", "LOCK", "NOTE"];
const ROWS = [
  ["web1", "systemd-fsck@dev-disk-boot.service", "failed", "", ""],
  ["web2", "sshd.service", "active", "", "restarted twice today"],
];
const linesOf = (columns, movable = []) => Bun.stripANSI(formatTable(HEADER, ROWS, { columns, movable })).split("\n");

test("with room, a row is one line and an empty cell a dash", () => {
  expect(linesOf(Infinity).map((line) => line.split(/ {2,}/))).toEqual([
    HEADER,
    ...ROWS.map((row) => row.map((cell) => cell || "-")),
  ]);
});

test("without, empty columns go, movable ones move under their row, and a wide cell ends its line", () => {
  expect(linesOf(40, ["NOTE"])).toEqual([
    "HOST  UNIT                        STATE",
    "web1  systemd-fsck@dev-disk-boot.service",
    "                                  failed",
    "web2  sshd.service                active",
    "    note: restarted twice today",
  ]);
});

test("at any width, no line is too long and no word is lost or broken", () => {
  const words = ROWS.flat().join(" ").split(/ +/);
  for (let columns = 36; columns < 90; columns++) {
    for (const lines of [linesOf(columns), linesOf(columns, ["NOTE", "UNIT"])]) {
      expect(lines.filter((line) => line.length > columns)).toEqual([]);
      expect(lines.join(" ").split(/ +/)).toEqual(expect.arrayContaining(words));
    }
  }
});
