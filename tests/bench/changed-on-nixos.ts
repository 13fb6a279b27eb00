import { readFileSync } from "node:fs";
import { join } from "node:path";
import { NIXPKGS, NO_NIXPKGS } from "../nix/nixpkgs.ts";
import { CANNOT_BOOT, Site } from "../systemd/site.ts";
import { race, timed, versus } from "./measure.ts";

const MOUNT = "/mnt/nixpkgs";
const DEFAULT_WAITS = { HOMELAB_DEPLOY_DISCOVER_TIMEOUT: "", HOMELAB_DEPLOY_CONNECT_TIMEOUT: "" };

class NixosSite extends Site {
  constructor() {
    super();
    this.mounts[MOUNT] = NIXPKGS;
  }

  /** Mounts nixpkgs into web1's store, where a real host has it. From here on, commits evaluate NixOS. */
  async useNixpkgs() {
    const hash = await this.web1.sh(`nix-hash --type sha256 ${MOUNT}`);
    await this.web1.sh(`
      path=$(nix-store --print-fixed-path --recursive sha256 ${hash} source)
      mkdir $path
      mount --bind ${MOUNT} $path
      printf '%s\\n' $path ${hash} 0 '' 0 | nix-store --load-db
    `);
    const read = (path: string) => readFileSync(join(import.meta.dir, path), "utf8");
    Object.assign(this.repo.flakeFiles, {
      "flake.nix": read("nixos-flake.nix"),
      "nixpkgs.sha256": hash,
      "lab.nix": read("../lab/nixos/flake.nix"),
      "real-nixos.nix": read("../nix/real-nixos.nix"),
    });
  }
}

/** A changed deploy under systemd, where Nix's time goes into evaluating a real NixOS host. */
export async function changedOnNixos() {
  if (NO_NIXPKGS || CANNOT_BOOT) throw new Error(`Cannot measure with real NixOS: ${NO_NIXPKGS || CANNOT_BOOT}.`);
  await using site = (await NixosSite.start()) as NixosSite;
  await site.useNixpkgs();

  // A new commit each time, so that no evaluation is found in Nix's cache.
  let count = 0;
  const switching = (how: (commit: string) => Promise<unknown>) => async () => {
    const note = `run ${++count}`;
    const commit = await site.commit({ note });
    const time = await timed(() => how(commit));
    if ((await site.running()) !== note) throw new Error("The host did not switch.");
    return time;
  };
  const times = await race(11, {
    bare: switching((commit) => site.rebuildByHand("switch", commit)),
    fast: switching((commit) => site.rebuildByHand("switch --fast", commit)),
    ours: switching(async () => {
      const done = await site.spawn(["deploy.test.web1"], DEFAULT_WAITS).exited;
      if (done.code !== 0) throw new Error(done.output);
    }),
  });
  return [
    versus("A changed deploy of a NixOS host, against bare `nixos-rebuild switch`", times.ours, times.bare, "ms", 0.9),
    versus("The same, against `nixos-rebuild switch --fast`", times.ours, times.fast, "ms"),
  ];
}
