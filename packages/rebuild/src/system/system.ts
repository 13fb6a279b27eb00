import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import * as v from "valibot";
import { bootId } from "../process/processes.ts";

/** What a host runs and what it would boot. They differ after `test` or `boot`. */
export const Snapshot = v.object({
  running: v.nullable(v.string()),
  profile: v.nullable(v.string()),
  generation: v.nullable(v.number()),
});
export type Snapshot = v.InferOutput<typeof Snapshot>;

export const Specialisation = v.object({ name: v.string(), parent: v.string() });
export type Specialisation = v.InferOutput<typeof Specialisation>;

export interface StoredGeneration {
  number: number;
  system: string;
  created: number;
}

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

  /** Only the machine's own system comes with its systemd. */
  get hasSystemd(): boolean {
    return this.root === "/" && existsSync("/run/systemd/system");
  }

  booted(): string | null {
    return realPath(join(this.root, "run/booted-system"));
  }

  /** A system under another root has booted when its link was made anew. */
  bootId(): string {
    return this.root === "/" ? bootId() : linkId(join(this.root, "run/booted-system"));
  }

  /** Differs after every activation, even one of the same system, because each makes the link anew. */
  activationId(): string {
    return linkId(join(this.root, "run/current-system"));
  }

  /** The specialisation that runs, if it is one of `candidates` or of a generation. */
  specialisation(candidates: (string | null | undefined)[] = []): Specialisation | undefined {
    const { running, profile } = this.snapshot();
    if (running === profile) return undefined;
    const generations = this.generations().map(({ system }) => system);
    for (const parent of new Set([profile, ...candidates, ...generations.reverse()])) {
      if (!parent || parent === running) continue;
      const names = attempt(() => readdirSync(join(parent, "specialisation"))) ?? [];
      const name = names.find((each) => specialisationOf(parent, each) === running);
      if (name !== undefined) return { name, parent };
    }
    return undefined;
  }

  /** When the running system was activated. */
  activatedAt(): number | null {
    return attempt(() => lstatSync(join(this.root, "run/current-system")).mtimeMs);
  }

  /** The oldest first. */
  generations(): StoredGeneration[] {
    const dir = dirname(this.profileLink);
    const found = (attempt(() => readdirSync(dir)) ?? []).flatMap((name) => {
      const number = /^system-(\d+)-link$/.exec(name)?.[1];
      const [system, created] = number
        ? [realPath(join(dir, name)), attempt(() => lstatSync(join(dir, name)).mtimeMs)]
        : [];
      return system && created ? { number: Number(number), system, created: Math.round(created) } : [];
    });
    return found.sort((a, b) => a.number - b.number);
  }

  /** The newest generation that holds a system. */
  generationOf(system: string | null): StoredGeneration | undefined {
    return this.generations().findLast((generation) => generation.system === system);
  }

  /** Whether switch-to-configuration runs. Trying its lock could make that very switch fail, so this only looks. */
  isSwitching(): boolean {
    const lock = attempt(() => statSync(join(this.root, "run/nixos/switch-to-configuration.lock")));
    if (!lock) return false;
    const [major, minor] = [(lock.dev >> 8) & 0xfff, (lock.dev & 0xff) | ((lock.dev >> 12) & 0xfff00)];
    const hex = (number: number): string => number.toString(16).padStart(2, "0");
    return (
      attempt(() => readFileSync("/proc/locks", "utf8"))?.includes(` ${hex(major)}:${hex(minor)}:${lock.ino} `) ?? false
    );
  }

  rebootRequired(next: string | null = realPath(this.profileLink)): boolean {
    const booted = this.booted();
    if (booted === null || next === null) return false;
    return BOOT_PARTS.some((part) => partOf(booted, part) !== partOf(next, part)) || initOf(booted) !== initOf(next);
  }
}

export function specialisationOf(system: string, name: string): string | null {
  return realPath(join(system, "specialisation", name));
}

export function specialisationsOf(system: string): string[] {
  const names = attempt(() => readdirSync(join(system, "specialisation"))) ?? [];
  return names.flatMap((name) => specialisationOf(system, name) ?? []);
}

export function realPath(path: string): string | null {
  return attempt(() => realpathSync(path));
}

function partOf(system: string, part: string): string | null {
  const path = join(system, part);
  return realPath(path) ?? attempt(() => readlinkSync(path));
}

function initOf(system: string): string | null {
  return attempt(() => readFileSync(join(system, "init-interface-version"), "utf8"));
}

function linkId(path: string): string {
  const link = attempt(() => lstatSync(path));
  return `${link?.ino}-${link?.ctimeMs}`;
}

function attempt<T>(read: () => T): T | null {
  try {
    return read();
  } catch {
    return null;
  }
}
