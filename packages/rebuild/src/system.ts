import { readdirSync, readlinkSync, realpathSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";

/** What a host runs and what it would boot. They differ after `test` or `boot`. */
export const Snapshot = v.object({
  running: v.nullable(v.string()),
  profile: v.nullable(v.string()),
  generation: v.nullable(v.number()),
});
export type Snapshot = v.InferOutput<typeof Snapshot>;

const BOOT_PARTS = ["kernel", "initrd", "kernel-modules"];

/** Reads a host's state from the system itself, never from what a command claimed. */
export class System {
  readonly profileLink: string;

  constructor(readonly root: string) {
    this.profileLink = join(root, "nix/var/nix/profiles/system");
  }

  snapshot(): Snapshot {
    const generation = /system-(\d+)-link$/.exec(attempt(() => readlinkSync(this.profileLink)) ?? "")?.[1];
    return {
      running: realPath(join(this.root, "run/current-system")),
      profile: realPath(this.profileLink),
      generation: generation === undefined ? null : Number(generation),
    };
  }

  rebootRequired(): boolean {
    const booted = realPath(join(this.root, "run/booted-system"));
    const next = realPath(this.profileLink);
    if (booted === null || next === null) return false;
    return BOOT_PARTS.some((part) => partOf(booted, part) !== partOf(next, part));
  }
}

export function specialisationsOf(system: string): string[] {
  const dir = join(system, "specialisation");
  return (attempt(() => readdirSync(dir)) ?? []).flatMap((name) => realPath(join(dir, name)) ?? []);
}

export function realPath(path: string): string | null {
  return attempt(() => realpathSync(path));
}

function partOf(system: string, part: string): string | null {
  const path = join(system, part);
  return realPath(path) ?? attempt(() => readlinkSync(path));
}

function attempt<T>(read: () => T): T | null {
  try {
    return read();
  } catch {
    return null;
  }
}
