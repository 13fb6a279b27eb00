import { readdirSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { type FleetSettings, isShortFor, quote, UsageProblem } from "@homelab-deploy/protocol";
import { inScope, scopeOf } from "../hosts/sightings.ts";
import { RecordFile } from "./file.ts";
import type { RolloutRecord } from "./record.ts";

const MAX_RECORDS = 100;
const MAX_BYTES = 50 * 1024 * 1024;
const SUFFIX = ".jsonl";

/** A record as it was read, and where it lies. */
export interface StoredRollout {
  record: RolloutRecord;
  file: RecordFile;
}

/** The records of the deploys that this user's clients have begun. */
export class RecordStore {
  private readonly dir: string;

  constructor(private readonly settings: FleetSettings) {
    this.dir = join(settings.stateDir, "rollouts");
  }

  fileOf(id: string): RecordFile {
    return new RecordFile(join(this.dir, id + SUFFIX));
  }

  /** By its id, or by the first eight characters or more, which is what tables show. */
  find(typed: string | undefined): StoredRollout | undefined {
    if (typed === undefined) return undefined;
    const ids = this.ids().filter((id) => isShortFor(typed, id));
    if (ids.length > 1) throw new UsageProblem(`Several deploys' ids start with ${quote(typed)}.`, "Give more of it.");
    const file = ids[0] === undefined ? undefined : this.fileOf(ids[0]);
    const record = file?.read();
    return file && record && inScope(record.plan, scopeOf(this.settings)) ? { record, file } : undefined;
  }

  /** Drops the records that were touched longest ago, down to the bounds. The latest stays, whatever its size. */
  prune(): void {
    const files = this.ids().flatMap((id) => {
      const file = this.fileOf(id);
      const stats = statSync(file.path, { throwIfNoEntry: false });
      return stats ? { file, size: stats.size, touched: stats.mtimeMs } : [];
    });
    let bytes = 0;
    for (const [index, { file, size }] of files.sort((a, b) => b.touched - a.touched).entries()) {
      bytes += size;
      if (index === 0 || (index < MAX_RECORDS && bytes <= MAX_BYTES)) continue;
      try {
        for (const path of [file.path, file.cancelPath]) rmSync(path, { force: true });
      } catch {
        // A directory that cannot be written gains no record either.
      }
    }
  }

  private ids(): string[] {
    try {
      return readdirSync(this.dir).flatMap((name) => (name.endsWith(SUFFIX) ? name.slice(0, -SUFFIX.length) : []));
    } catch {
      return [];
    }
  }
}
