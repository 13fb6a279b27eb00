import { join } from "node:path";
import type { Pin } from "@homelab-deploy/rebuild";
import { HostFileContent, type HostFlags, type JobSettings } from "./formats.ts";
import { StoredFile } from "./stored-file.ts";

const BUILDS_KEPT = 100;
const EMPTY: HostFileContent = {
  builds: [],
  origins: [],
  excusedUnits: [],
  unsettled: { running: false, profile: false },
};

/** host.json: which commit gave which system, and the flags that a listener from before the journal needs. */
export class HostFile {
  private readonly file: StoredFile<HostFileContent>;
  /** Everything but the commit that decides what a build gives. */
  private readonly recipe: string;

  constructor({ stateDir, flakeUrl, hostname, flakeAttribute = hostname, rebuildCommand, rebuildArgs }: JobSettings) {
    this.file = new StoredFile(join(stateDir, "host.json"), HostFileContent, true);
    this.recipe = Bun.SHA256.hash(JSON.stringify([flakeUrl, flakeAttribute, rebuildCommand, rebuildArgs]), "hex");
  }

  systemOf(commit: string): string | undefined {
    return this.read()?.builds.find((build) => build.commit === commit && build.recipe === this.recipe)?.system;
  }

  rememberBuild(commit: string, system: string): void {
    this.update(({ builds }) => {
      const others = builds.filter((build) => build.commit !== commit || build.recipe !== this.recipe);
      return { builds: [{ recipe: this.recipe, commit, system }, ...others].slice(0, BUILDS_KEPT) };
    });
  }

  originOf(system: string | null): Pin | undefined {
    return this.read()?.origins.find((origin) => origin.system === system);
  }

  /** Notes that a deploy is about to put a commit's systems in place, or has found them there. */
  rememberOrigin(systems: (string | null)[], { commit, ref }: Pin): void {
    const fresh = [...new Set(systems)].flatMap((system) => (system ? { system, commit, ref } : []));
    this.update(({ origins }) => ({
      origins: [...fresh, ...origins.filter(({ system }) => !systems.includes(system))].slice(0, BUILDS_KEPT),
    }));
  }

  writeFlags(flags: HostFlags): void {
    this.update(() => ({ ...flags, fromJournal: true }));
  }

  exists(): boolean {
    return this.file.exists();
  }

  read(): HostFileContent | undefined {
    return this.file.read();
  }

  private update(change: (content: HostFileContent) => Partial<HostFileContent>): void {
    const content = this.read() ?? { ...EMPTY, fromJournal: true };
    const next = { ...content, ...change(content) };
    if (!Bun.deepEquals(content, next)) this.file.write(next);
  }
}
