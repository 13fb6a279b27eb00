import { existsSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@homelab-deploy/protocol";
import { System } from "@homelab-deploy/rebuild";
import * as v from "valibot";
import type { JobSettings } from "../state/formats.ts";
import { bestEffort, StoredFile } from "../state/stored-file.ts";
import { permissionsOf } from "./accounts.ts";
import { type Declaration, Manifest, manifestFile, readManifest } from "./manifest.ts";
import { markOf, SecretFile } from "./secret-file.ts";
import { SecretStore } from "./store.ts";

/** What the last install has left. */
const Installed = v.object({
  manifest: Manifest,
  /** The mark of each file that is ours, by its path. */
  files: v.record(v.string(), v.string()),
  /** When each secret was last dropped from the manifest. */
  dropped: v.record(v.string(), v.number()),
  /** The secrets that have changed under their units, and the boot in which those ran. */
  restartsDue: v.array(v.string()),
  bootId: v.string(),
});
type Installed = v.InferOutput<typeof Installed>;

export interface Installation {
  /** The names whose file now has another value. */
  replaced: string[];
  missing: string[];
  problems: string[];
}

/** Puts the stored values where a manifest says. It needs nothing but the disk. */
export class Installer {
  readonly store: SecretStore;
  readonly system: System;
  private readonly file: StoredFile<Installed>;
  private state: Installed;

  constructor({ stateDir, systemRoot }: Pick<JobSettings, "stateDir" | "systemRoot">) {
    this.store = new SecretStore(stateDir);
    this.system = new System(systemRoot);
    this.file = new StoredFile(join(stateDir, "secrets-installed.json"), Installed);
    const bootId = this.system.bootId();
    const found = this.file.read() ?? { manifest: {}, files: {}, dropped: {}, restartsDue: [], bootId };
    this.state = found.bootId === bootId ? found : { ...found, restartsDue: [], bootId };
  }

  /** The running system's own, or else the one that `install-secrets` was last given. */
  currentManifest(): Manifest {
    const { running } = this.system.snapshot();
    return running && existsSync(manifestFile(running)) ? readManifest(manifestFile(running)) : this.state.manifest;
  }

  get restartsDue(): string[] {
    return this.state.restartsDue;
  }

  droppedAt(name: string): number | undefined {
    return Object.hasOwn(this.state.dropped, name) ? this.state.dropped[name] : undefined;
  }

  /** One that fails does not keep the others from their services. `isPush`: the units run already, or have tried to. */
  install(manifest: Manifest, isPush: boolean): Installation {
    const result: Installation = { replaced: [], missing: [], problems: [] };
    const attempt = (what: string, step: () => void): void => {
      try {
        step();
      } catch (error) {
        result.problems.push(`Cannot ${what}: ${messageOf(error)}`);
      }
    };
    const paths = Object.values(manifest).map(({ path }) => path);
    for (const [path, mark] of Object.entries(this.state.files).filter(([path]) => !paths.includes(path))) {
      attempt(`remove ${path}`, () => new SecretFile(this.system.root, path).remove(mark));
      delete this.state.files[path];
    }
    for (const [name, declaration] of Object.entries(manifest)) {
      attempt(`install the secret ${name} at ${declaration.path}`, () => {
        const value = this.store.read(name)?.value;
        if (!value) result.missing.push(name);
        else if (this.place(name, declaration, value, isPush)) result.replaced.push(name);
      });
    }
    const isDeclared = (name: string): boolean => Object.hasOwn(manifest, name);
    for (const name of Object.keys(this.state.manifest)) if (!isDeclared(name)) this.state.dropped[name] = Date.now();
    this.save({ manifest, restartsDue: this.restartsDue.filter(isDeclared) });
    return result;
  }

  /** `names` are the secrets whose units still lack their restart. */
  noteRestarts(names: string[]): void {
    this.save({ restartsDue: names });
  }

  /** Says whether the value at that path has changed. */
  private place(name: string, declaration: Declaration, value: Buffer, isPush: boolean): boolean {
    const file = new SecretFile(this.system.root, declaration.path);
    const wanted = permissionsOf(declaration, this.system.root);
    const { same, stats } = file.compare(value) ?? {};
    // Noted first. After a crash in between, the next push would otherwise find nothing to restart.
    if (!same && (stats || isPush) && declaration.restartUnits.length > 0)
      this.save({ restartsDue: [...new Set([...this.restartsDue, name])] }, isPush);
    const fits = same && stats?.uid === wanted.uid && stats.gid === wanted.gid && (stats.mode & 0o7777) === wanted.mode;
    const placed = fits ? stats : file.replace(value, wanted);
    if (placed) this.state.files[declaration.path] = markOf(placed);
    return !same;
  }

  /** Unless it is `needed`, a state directory that is full or not mounted yet does not stop a boot. */
  private save(changes: Partial<Installed>, needed: boolean = false): void {
    this.state = { ...this.state, ...changes };
    if (needed) this.file.write(this.state);
    else bestEffort(() => this.file.write(this.state));
  }
}
