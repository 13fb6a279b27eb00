import { readFileSync } from "node:fs";
import { join } from "node:path";
import { NIXPKGS, NO_NIXPKGS } from "../nix/nixpkgs.ts";
import type { Container } from "../systemd/container.ts";
import { CANNOT_BOOT } from "../systemd/site.ts";
import { BenchSite } from "./site.ts";

export const NIXPKGS_MOUNT = "/mnt/nixpkgs";

export function requireNixos() {
  if (NO_NIXPKGS || CANNOT_BOOT) throw new Error(`Cannot measure with real NixOS: ${NO_NIXPKGS || CANNOT_BOOT}.`);
}

/** A site where Nix's time goes into evaluating a real NixOS host. */
export class NixosSite extends BenchSite {
  private changes = 0;

  constructor() {
    super();
    this.mounts[NIXPKGS_MOUNT] = NIXPKGS;
  }

  /** Mounts nixpkgs into each one's store, where a real host has it. From here on, commits evaluate NixOS. */
  async useNixpkgs(...containers: Container[]) {
    const hash = await this.web1.sh(`nix-hash --type sha256 ${NIXPKGS_MOUNT}`);
    for (const container of containers) {
      await container.sh(`
        path=$(nix-store --print-fixed-path --recursive sha256 ${hash} source)
        mkdir -p $path
        mount --bind ${NIXPKGS_MOUNT} $path
        printf '%s\\n' $path ${hash} 0 '' 0 | nix-store --load-db
      `);
    }
    const read = (path: string) => readFileSync(join(import.meta.dir, path), "utf8");
    Object.assign(this.repo.flakeFiles, {
      "flake.nix": read("nixos-flake.nix"),
      "nixpkgs.sha256": hash,
      "lab.nix": read("../lab/nixos/flake.nix"),
      "real-nixos.nix": read("../nix/real-nixos.nix"),
    });
  }

  /** Has `deploy` take web1 to a new commit, of which no evaluation is in Nix's cache, and checks that it did. */
  async change<Result>(deploy: (commit: string) => Promise<Result>) {
    const note = `run ${++this.changes}`;
    const result = await deploy(await this.commit({ note }));
    if ((await this.running()) !== note) throw new Error("The host did not switch.");
    return result;
  }
}
