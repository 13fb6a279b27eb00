import {
  closeSync,
  existsSync,
  fsyncSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  unlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import { errnoOf, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";

const FORMAT_VERSION = 1;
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
    const staged = `${this.path}.${process.pid}.tmp`;
    try {
      writeFileSync(staged, `${JSON.stringify({ version: FORMAT_VERSION, ...value })}\n`, { mode: 0o600 });
      if (this.durable) sync(staged);
      renameSync(staged, this.path);
      if (this.durable) sync(dirname(this.path));
    } finally {
      rmSync(staged, { force: true });
    }
  }

  /** Says whether this call was the one that removed it. */
  remove(): boolean {
    try {
      unlinkSync(this.path);
      return true;
    } catch (error) {
      if (errnoOf(error) === "ENOENT") return false;
      throw error;
    }
  }
}

export function sync(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** For a write whose loss is harmless, where a full disk must not stop the work. */
export function bestEffort(write: () => void): void {
  try {
    write();
  } catch (error) {
    if (errnoOf(error) === undefined) throw error;
  }
}
