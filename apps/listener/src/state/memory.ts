import { join } from "node:path";
import { changesRunningSystem, type DeployAction, setsProfile } from "@homelab-deploy/protocol";
import type { Pin, Snapshot } from "@homelab-deploy/rebuild";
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
    this.update(({ builds }) => {
      const others = builds.filter((build) => build.commit !== commit || build.recipe !== this.recipe);
      return { builds: [{ recipe: this.recipe, commit, system }, ...others].slice(0, BUILDS_KEPT) };
    });
  }

  originOf(system: string | null): Pin | undefined {
    return this.read().origins.find((origin) => origin.system === system);
  }

  /** Notes that a deploy has put a commit's system in place, or found it there. */
  rememberOrigin(system: string, { commit, ref }: Pin, now: Snapshot): void {
    this.update((memory) => ({
      origins: [{ system, commit, ref }, ...memory.origins.filter((origin) => origin.system !== system)].slice(
        0,
        BUILDS_KEPT,
      ),
      left: leftAs(now, memory.left),
    }));
  }

  /** A failed switch can leave the links on the new system, which must not pass for "nothing to do". */
  isSettled(action: DeployAction): boolean {
    const { running, profile } = this.read().unsettled;
    return !running && !(profile && setsProfile(action));
  }

  /** A reboot into the profile is nobody's switch. */
  wasSwitchedByHand({ running, profile }: Snapshot): boolean {
    const { left } = this.read();
    return left !== undefined && (profile !== left.profile || (running !== left.running && running !== left.profile));
  }

  /** Written before a change, so that a job that dies in it leaves the way back. */
  beginChange(action: DeployAction, previous: HostMemory["previous"], excusedUnits: string[]): void {
    this.update(({ unsettled }) => ({
      previous,
      excusedUnits,
      left: undefined,
      unsettled: withParts(unsettled, action, true),
    }));
  }

  /** `earlier` is the memory from before the change. A change that came to nothing leaves the way back as it was. */
  endChange(action: DeployAction, ending: "succeeded" | "undone" | "failed", now: Snapshot, earlier: HostMemory): void {
    this.update(({ unsettled, previous }) => {
      const unmoved = previous?.running === now.running && previous.profile === now.profile;
      return {
        unsettled: ending === "undone" ? earlier.unsettled : withParts(unsettled, action, ending === "failed"),
        previous: unmoved ? earlier.previous : previous,
        left: leftAs(now, earlier.left, previous?.running !== now.running),
      };
    });
  }

  read(): HostMemory {
    const damaged = this.file.exists();
    return (
      this.file.read() ?? {
        builds: [],
        origins: [],
        excusedUnits: [],
        unsettled: { running: damaged, profile: damaged },
      }
    );
  }

  private update(change: (memory: HostMemory) => Partial<HostMemory>): void {
    const memory = this.read();
    const next = { ...memory, ...change(memory) };
    if (!Bun.deepEquals(memory, next)) this.file.write(next);
  }
}

function withParts(parts: HostMemory["unsettled"], action: DeployAction, value: boolean): HostMemory["unsettled"] {
  return {
    running: changesRunningSystem(action) ? value : parts.running,
    profile: setsProfile(action) ? value : parts.profile,
  };
}

function leftAs(now: Snapshot, last: HostMemory["left"], moved: boolean = false): HostMemory["left"] {
  if (moved) return { ...now, since: Date.now() };
  return { ...now, since: last?.running === now.running ? last.since : undefined };
}
