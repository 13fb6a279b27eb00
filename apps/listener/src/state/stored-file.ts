import { existsSync, readFileSync, renameSync, unlinkSync } from "node:fs";
import { replaceFile } from "@homelab-deploy/files";
import { errnoOf, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";

export const FORMAT_VERSION = 1;
const Versioned = v.object({ version: v.literal(FORMAT_VERSION) });

/** A JSON file that is always whole: a crash or a full disk leaves its earlier content. */
export class StoredFile<T extends object> {
  constructor(
    readonly path: string,
    private readonly schema: v.GenericSchema<unknown, T>,
    /** Worth the wait for the disk, because it must outlast a power cut. */
    private readonly durable: boolean = false,
  ) {}

  exists(): boolean {
    return existsSync(this.path);
  }

  /** Undefined where the file is absent, damaged or of a later format. */
  read(): T | undefined {
    let content: unknown;
    try {
      content = parseJson(readFileSync(this.path));
    } catch (error) {
      if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return undefined;
      throw error;
    }
    const parsed = v.safeParse(this.schema, content);
    return parsed.success && v.is(Versioned, content) ? parsed.output : undefined;
  }

  write(value: T): void {
    replaceStateFile(this.path, `${JSON.stringify({ version: FORMAT_VERSION, ...value })}\n`, this.durable);
  }

  /** Says whether this call was the one that removed it. */
  remove(): boolean {
    return unlessGone(() => unlinkSync(this.path));
  }

  /** Says whether this call was the one that moved it. */
  moveTo(other: StoredFile<T>): boolean {
    return unlessGone(() => renameSync(this.path, other.path));
  }
}

/** Replaces a file that only its owner may read. A `durable` one outlasts a power cut. */
export function replaceStateFile(path: string, text: string, durable: boolean): void {
  replaceFile(path, text, { mode: 0o600, flush: durable ? "content and name" : "nothing" });
}

/** For a write whose loss is harmless, where a full disk must not stop the work. */
export function bestEffort(write: () => void): void {
  try {
    write();
  } catch (error) {
    if (errnoOf(error) === undefined) throw error;
  }
}

function unlessGone(change: () => void): boolean {
  try {
    change();
    return true;
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return false;
    throw error;
  }
}
