import { run } from "./processes.ts";
import type { Sandbox } from "./sandbox.ts";

/** A value as a Nix expression. */
export function toNix(value: unknown) {
  return `(builtins.fromJSON ${JSON.stringify(JSON.stringify(value)).replaceAll("${", "\\${")})`;
}

export async function evalNix(lab: Sandbox, expression: string) {
  return JSON.parse(
    await run(["nix-instantiate", "--eval", "--strict", "--json", "--read-write-mode", "--expr", expression], {
      // Nix 2.8 can crash in its garbage collector on a whole NixOS system. Any change moves the moment of a collection.
      env: { ...lab.env, GC_DONT_GC: "1" },
    }),
  );
}
