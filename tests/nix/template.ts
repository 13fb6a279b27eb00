import { cpSync } from "node:fs";
import { join } from "node:path";
import { evalNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import type { Sandbox } from "../lab/sandbox.ts";
import { NIXPKGS } from "./nixpkgs.ts";

/** Copies our flake without the workspace, which Nix would put into its store whole. */
export function copyOurFlake(dir: string) {
  for (const name of ["flake.nix", "flake.lock", "nix"])
    cpSync(join(REPOSITORY, name), join(dir, name), { recursive: true });
  return dir;
}

/** Evaluates an expression that sees the `config` of one host of a user's flake, as a whole NixOS system. */
export function evalHost(sandbox: Sandbox, dir: string, host: string, expression: string) {
  return evalNix(
    sandbox,
    `let
      inherit (import ${import.meta.dir}/real-nixos.nix ${NIXPKGS}) lib nixos flakeIn;
      flake = (import ${dir}/flake.nix).outputs {
        self = flake;
        nixpkgs.lib = lib // { nixosSystem = { modules }: nixos null modules; };
        homelab-deploy = flakeIn ${REPOSITORY};
      };
      inherit (flake.nixosConfigurations.${host}) config;
    in ${expression}`,
  );
}

/** What the installer's hardware-configuration.nix says of the platform. */
export const HARDWARE = '{ nixpkgs.hostPlatform = "x86_64-linux"; }\n';
