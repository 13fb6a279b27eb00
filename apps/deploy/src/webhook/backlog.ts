import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { readTextFile } from "@homelab-deploy/command-line";
import { Commit, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";

const Entry = v.object({ hook: v.string(), commit: v.optional(Commit) });
export type Entry = v.InferOutput<typeof Entry>;
const Stored = v.object({ version: v.literal(1), pending: v.array(Entry) });

/** The pushes that were acknowledged and are not deployed yet. A deploy may restart this very service. */
export class Backlog {
  private readonly file: string;

  constructor(stateDir: string) {
    this.file = join(stateDir, "webhook-backlog.json");
  }

  read(): Entry[] {
    const stored = v.safeParse(Stored, parseJson(readTextFile(this.file, "")));
    return stored.success ? stored.output.pending : [];
  }

  write(pending: Entry[]): void {
    mkdirSync(dirname(this.file), { recursive: true, mode: 0o700 });
    writeFileSync(`${this.file}.new`, `${JSON.stringify({ version: 1, pending })}\n`, { flush: true });
    renameSync(`${this.file}.new`, this.file);
  }
}
