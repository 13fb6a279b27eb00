import { existsSync } from "node:fs";
import { join, resolve } from "node:path";

const named = (variable: string) => (process.env[variable] ? resolve(process.env[variable]) : undefined);

/** A whole nixpkgs, where the environment names one. */
export const NIXPKGS = named("NIXPKGS");
export const NO_NIXPKGS =
  (!NIXPKGS && "NIXPKGS does not name a copy of nixpkgs") ||
  (!existsSync(join(NIXPKGS, "nixos/lib/eval-config.nix")) && `NIXPKGS is ${NIXPKGS}, which is not a whole nixpkgs`);

/** Its lib directory, which is enough for the stand-in for NixOS. */
export const NIXPKGS_LIB = named("NIXPKGS_LIB") ?? (NIXPKGS && join(NIXPKGS, "lib"));
export const NO_NIXPKGS_LIB =
  !(NIXPKGS_LIB && existsSync(NIXPKGS_LIB)) && "neither NIXPKGS nor NIXPKGS_LIB leads to nixpkgs' lib directory";
