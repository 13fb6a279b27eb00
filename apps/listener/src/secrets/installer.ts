import { existsSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@homelab-deploy/protocol";
import { System } from "@homelab-deploy/rebuild";
import * as v from "valibot";
import type { JobSettings } from "../state/formats.ts";
import { bestEffort, StoredFile } from "../state/stored-file.ts";
import { type Permissions, permissionsOf } from "./accounts.ts";
import { type Declaration, Manifest, manifestFile, readManifest } from "./manifest.ts";
import { type Found, markOf, SecretFile } from "./secret-file.ts";
import { SecretStore, type StoredSecret } from "./store.ts";

/** What the last install has left. */
const Installed = v.object({
  manifest: Manifest,
  /** The mark of each file that is ours, by its path. */
  files: v.record(v.string(), v.string()),
  /** When each secret was last dropped from the manifest. */
  dropped: v.record(v.string(), v.number()),
  /** The units that lack a secret's present value, by its name, and the boot for which that holds. */
  restartsDue: v.record(v.string(), v.array(v.string())),
  /** Those of them that a push has left down, which the next one starts even if nothing else wants them. */
  leftDown: v.optional(v.array(v.string())),
  bootId: v.string(),
});
type Installed = v.InferOutput<typeof Installed>;

export interface Installation {
  /** The names whose file was written anew. */
  replaced: string[];
  missing: string[];
  /** The paths of dropped secrets where a file stays, because something else has written to it. */
  left: string[];
  problems: string[];
}

/** Puts the stored values where a manifest says. It needs nothing but the disk. */
export class Installer {
  readonly store: SecretStore;
  readonly system: System;
  private readonly file: StoredFile<Installed>;
  private state: Installed;
  /** No unit has started yet, so none can lack a value. */
  private readonly isFirstSinceBoot: boolean;

  constructor({ stateDir, systemRoot }: Pick<JobSettings, "stateDir" | "systemRoot">) {
    this.store = new SecretStore(stateDir);
    this.system = new System(systemRoot);
    this.file = new StoredFile(join(stateDir, "secrets-installed.json"), Installed);
    const bootId = this.system.bootId();
    const found = this.file.read() ?? { manifest: {}, files: {}, dropped: {}, restartsDue: {}, bootId };
    this.isFirstSinceBoot = found.bootId !== bootId;
    this.state = this.isFirstSinceBoot ? { ...found, restartsDue: {}, leftDown: [], bootId } : found;
  }

  /** The running system's own, or else the one that `install-secrets` was last given. */
  currentManifest(): Manifest {
    const { running } = this.system.snapshot();
    return running && existsSync(manifestFile(running)) ? readManifest(manifestFile(running)) : this.state.manifest;
  }

  get restartsDue(): Installed["restartsDue"] {
    return this.state.restartsDue;
  }

  get leftDown(): string[] {
    return this.state.leftDown ?? [];
  }

  droppedAt(name: string): number | undefined {
    return Object.hasOwn(this.state.dropped, name) ? this.state.dropped[name] : undefined;
  }

  /** One that fails does not keep the others from their services. `isPush`: the units run already, or have tried to. */
  install(manifest: Manifest, isPush: boolean): Installation {
    const result: Installation = { replaced: [], missing: [], left: [], problems: [] };
    const attempt = (what: string, step: () => void): void => {
      try {
        step();
      } catch (error) {
        result.problems.push(`Cannot ${what}: ${messageOf(error)}`);
      }
    };
    this.noteRestarts(dueUnder(manifest, this.state));
    const paths = Object.values(manifest).map(({ path }) => path);
    for (const [path, mark] of Object.entries(this.state.files).filter(([path]) => !paths.includes(path))) {
      attempt(`remove ${path}`, () => {
        if (new SecretFile(this.system.root, path).remove(mark)) result.left.push(path);
      });
      delete this.state.files[path];
    }
    for (const [name, declaration] of Object.entries(manifest)) {
      attempt(`install the secret ${name} at ${declaration.path}`, () => {
        const stored = this.store.read(name);
        if (!stored) result.missing.push(name);
        else if (this.place(name, declaration, stored, isPush)) result.replaced.push(name);
      });
    }
    const isDeclared = (name: string): boolean => Object.hasOwn(manifest, name);
    for (const name of Object.keys(this.state.manifest)) if (!isDeclared(name)) this.state.dropped[name] = Date.now();
    this.save({ manifest });
    return result;
  }

  noteRestarts(due: Installed["restartsDue"], leftDown: string[] = this.leftDown): void {
    const restartsDue = Object.fromEntries(Object.entries(due).filter(([, units]) => units.length > 0));
    if (!Bun.deepEquals([restartsDue, leftDown], [this.restartsDue, this.leftDown]))
      this.save({ restartsDue, leftDown });
  }

  /** Whether a secret's file has this value and its declared permissions. */
  isInPlace(declaration: Declaration, value: Buffer): boolean {
    try {
      const found = new SecretFile(this.system.root, declaration.path).compare(value);
      return fits(found, permissionsOf(declaration, this.system.root));
    } catch {
      // A bad path or owner counts as a mismatch, and the next install reports the cause.
      return false;
    }
  }

  /** Says whether it had to write the file. */
  private place(name: string, declaration: Declaration, { value, since }: StoredSecret, isPush: boolean): boolean {
    const { path, restartUnits } = declaration;
    const file = new SecretFile(this.system.root, path);
    const [wanted, found] = [permissionsOf(declaration, this.system.root), file.compare(value)];
    const isOurs = Object.hasOwn(this.state.files, path);
    if (found && fits(found, wanted)) {
      if (isOurs) this.state.files[path] = markOf(found.stats);
      return false;
    }
    const wasRemoved = isOurs && !this.isFirstSinceBoot;
    const mayRunWithout = found || isPush || wasRemoved || this.changedWhileDropped(name, since);
    // Noted first. After a crash in between, the next push would otherwise find nothing to restart.
    if (!found?.same && mayRunWithout && restartUnits.length > 0) {
      const units = [...new Set([...(this.restartsDue[name] ?? []), ...restartUnits])];
      this.save({ restartsDue: { ...this.restartsDue, [name]: units } }, isPush);
    }
    const placed = file.replace(value, wanted, !isOurs);
    if (placed) this.state.files[path] = markOf(placed);
    this.save({});
    return true;
  }

  /** A unit can outlast its secret's declaration, and then still holds the value from before. */
  private changedWhileDropped(name: string, since: number): boolean {
    const isBack = !this.isFirstSinceBoot && !Object.hasOwn(this.state.manifest, name);
    return isBack && since > (this.droppedAt(name) ?? Infinity);
  }

  /** Unless it is `needed`, a state directory that is full or not mounted yet does not stop a boot. */
  private save(changes: Partial<Installed>, needed: boolean = false): void {
    this.state = { ...this.state, ...changes };
    if (needed) this.file.write(this.state);
    else bestEffort(() => this.file.write(this.state));
  }
}

/**
 * The restarts that are still due under a new manifest. A secret whose list has changed needs the units that it now lists.
 * Those of a dropped secret wait for a rollback.
 */
function dueUnder(manifest: Manifest, { manifest: earlier, restartsDue }: Installed): Installed["restartsDue"] {
  return Object.fromEntries(
    Object.entries(restartsDue).map(([name, units]) => {
      const listed = manifest[name]?.restartUnits;
      return [name, listed && !Bun.deepEquals(listed, earlier[name]?.restartUnits) ? listed : units];
    }),
  );
}

function fits(found: Found | undefined, { uid, gid, mode }: Permissions): boolean {
  return (
    found?.same === true && found.stats.uid === uid && found.stats.gid === gid && (found.stats.mode & 0o7777) === mode
  );
}
