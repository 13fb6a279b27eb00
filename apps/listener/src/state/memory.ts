import { join } from "node:path";
import { changesRunningSystem, type DeployAction, setsProfile } from "@homelab-deploy/protocol";
import { HostMemory, type JobSettings } from "./formats.ts";
import { StoredFile } from "./stored-file.ts";

const BUILDS_KEPT = 100;

/** What jobs know of the host beyond its links: which commit gave which system, and whether a switch went wrong. */
export class Memory {
  private readonly file: StoredFile<HostMemory>;
  /** Everything but the commit that decides what a build gives. */
  private readonly recipe: string;

  constructor({ stateDir, flakeUrl, hostname, rebuildCommand, rebuildArgs }: JobSettings) {
    this.file = new StoredFile(join(stateDir, "host.json"), HostMemory, true);
    this.recipe = Bun.SHA256.hash(JSON.stringify([flakeUrl, hostname, rebuildCommand, rebuildArgs]), "hex");
  }

  systemOf(commit: string): string | undefined {
    return this.read().builds.find((build) => build.commit === commit && build.recipe === this.recipe)?.system;
  }

  rememberBuild(commit: string, system: string): void {
    const memory = this.read();
    const others = memory.builds.filter((build) => build.commit !== commit || build.recipe !== this.recipe);
    this.file.write({ ...memory, builds: [{ recipe: this.recipe, commit, system }, ...others].slice(0, BUILDS_KEPT) });
  }

  /** A failed switch can leave the links on the new system, which must not pass for "nothing to do". */
  isSettled(action: DeployAction): boolean {
    const { running, profile } = this.read().unsettled;
    return !running && !(profile && setsProfile(action));
  }

  markUnsettled(action: DeployAction, unsettled: boolean): void {
    const memory = this.read();
    if (changesRunningSystem(action)) memory.unsettled.running = unsettled;
    if (setsProfile(action)) memory.unsettled.profile = unsettled;
    this.file.write(memory);
  }

  private read(): HostMemory {
    const damaged = this.file.exists();
    return this.file.read() ?? { builds: [], unsettled: { running: damaged, profile: damaged } };
  }
}
