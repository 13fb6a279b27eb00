import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { sync } from "@homelab-deploy/files";
import { Base64, type SecretValues } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { StoredFile } from "../state/stored-file.ts";

const SecretRecord = v.object({ value: Base64, since: v.number() });
type SecretRecord = v.InferOutput<typeof SecretRecord>;

export interface StoredSecret {
  value: Buffer;
  /** When the value last changed. */
  since: number;
}

/** The values that were pushed to this host, a file each, for root alone. They outlast the systems that declare them. */
export class SecretStore {
  private readonly dir: string;

  constructor(stateDir: string) {
    this.dir = join(stateDir, "secrets");
  }

  names(): string[] {
    return existsSync(this.dir) ? readdirSync(this.dir).flatMap((file) => /^(.+)\.json$/.exec(file)?.[1] ?? []) : [];
  }

  /** Undefined for a damaged one too, which the next push replaces. */
  read(name: string): StoredSecret | undefined {
    const stored = fileIn(this.dir, name).read();
    return stored && { value: Buffer.from(stored.value, "base64"), since: stored.since };
  }

  /** All are written before any is replaced, so that a full disk cannot part a certificate from its key. */
  write(values: SecretValues): void {
    const staging = join(this.dir, ".staged");
    rmSync(staging, { recursive: true, force: true });
    mkdirSync(staging, { recursive: true, mode: 0o700 });
    try {
      for (const { name, value } of values) fileIn(staging, name).write({ value, since: Date.now() });
      for (const { name } of values) fileIn(staging, name).moveTo(fileIn(this.dir, name));
      for (const dir of [this.dir, dirname(this.dir)]) sync(dir);
    } finally {
      rmSync(staging, { recursive: true, force: true });
    }
  }

  remove(name: string): void {
    fileIn(this.dir, name).remove();
  }
}

function fileIn(dir: string, name: string): StoredFile<SecretRecord> {
  return new StoredFile(join(dir, `${name}.json`), SecretRecord, true);
}
