import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { readTextFile } from "@homelab-deploy/command-line";
import { Commit, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";

const Entry = v.object({ hook: v.string(), commit: v.optional(Commit) });
const Stored = v.object({ version: v.literal(1), pending: v.array(Entry), deployed: v.record(v.string(), Commit) });
type Content = Omit<v.InferOutput<typeof Stored>, "version">;

/** The pushes that were acknowledged and are not deployed yet, and each entry's last one that was. A deploy may restart this very service. */
export class Backlog {
  private readonly file: string;

  constructor(stateDir: string) {
    this.file = join(stateDir, "webhook-backlog.json");
  }

  read(): Content {
    const stored = v.safeParse(Stored, parseJson(readTextFile(this.file, "")));
    return stored.success ? stored.output : { pending: [], deployed: {} };
  }

  write(content: Content): void {
    mkdirSync(dirname(this.file), { recursive: true, mode: 0o700 });
    writeFileSync(`${this.file}.new`, `${JSON.stringify({ version: 1, ...content })}\n`, { flush: true });
    renameSync(`${this.file}.new`, this.file);
  }
}
