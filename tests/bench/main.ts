// Measures each target beside its baseline. Arguments choose benchmarks by name. Exits with 1 if a target is missed.
// `unchanged` and `idle` need root, for systemd. With NIXPKGS, `changed` evaluates real NixOS under systemd, and `builder` runs too.
// ROUNDS replaces the number of rounds of each race.
import { cpus, totalmem } from "node:os";
import { NIXPKGS } from "../nix/nixpkgs.ts";
import { CANNOT_BOOT } from "../systemd/site.ts";
import { builder } from "./builder.ts";
import { changedOnNixos } from "./changed-on-nixos.ts";
import { changed } from "./deploys.ts";
import { download } from "./download.ts";
import { memory, size } from "./footprint.ts";
import { idle } from "./idle.ts";
import { scale } from "./scale.ts";
import { status } from "./status.ts";
import { unchanged } from "./unchanged.ts";

const BENCHMARKS = {
  changed: NIXPKGS ? changedOnNixos : changed,
  unchanged,
  status,
  scale,
  idle,
  memory,
  size,
  builder,
  download,
};
const leftOut = [...(NIXPKGS ? [] : ["builder"]), ...(CANNOT_BOOT ? ["unchanged", "idle"] : [])];
const usual = Object.keys(BENCHMARKS).filter((name) => !leftOut.includes(name));
const chosen = process.argv.length > 2 ? process.argv.slice(2) : usual;
const unknown = chosen.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown) throw new Error(`There is no benchmark "${unknown}". Choose from ${Object.keys(BENCHMARKS).join(", ")}.`);

console.log(`${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Bun ${Bun.version}\n`);
console.log("| What | Measured | Baseline | Ratio | Target | |\n|---|---|---|---|---|---|");
for (const name of chosen) {
  for (const { what, measured, baseline, ratio, limit, unit } of await BENCHMARKS[name]()) {
    const met = limit === undefined || ratio <= limit;
    const target = limit === undefined ? "none |" : `≤ ${limit} ${unit ?? "×"} | ${met ? "met" : "missed"}`;
    console.log(`| ${what} | ${measured} | ${baseline} | ${unit ? "" : ratio.toPrecision(3)} | ${target} |`);
    if (!met) process.exitCode = 1;
  }
}
