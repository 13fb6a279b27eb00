import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { Wanted } from "@homelab-deploy/protocol";
import { Evaluation, realPath } from "@homelab-deploy/rebuild";
import * as v from "valibot";
import { bestEffort, StoredFile } from "../state/stored-file.ts";

const EVALUATIONS_KEPT = 1000;
/** A rollout's commit, the one before it, and a branch that is being tried. */
export const ROOTS_PER_ATTRIBUTE = 3;
export const ROOT_AGE_MS = 7 * 86_400_000;

const Entry = v.object({ name: v.string(), attribute: v.string(), evaluation: Evaluation, askedAt: v.number() });
const Stored = v.object({ entries: v.array(Entry) });

/** What a builder has evaluated, and the garbage collector roots of what it has built. */
export class Systems {
  private readonly file: StoredFile<v.InferOutput<typeof Stored>>;
  private readonly rootsDir: string;
  /** The one that was last asked for comes first. */
  private entries: v.InferOutput<typeof Entry>[];

  constructor(stateDir: string) {
    this.file = new StoredFile(join(stateDir, "systems.json"), Stored);
    this.rootsDir = join(stateDir, "roots");
    this.entries = this.file.read()?.entries ?? [];
    mkdirSync(this.rootsDir, { recursive: true });
  }

  evaluationOf(wanted: Wanted): Evaluation | undefined {
    const name = nameOf(wanted);
    return this.entries.find((entry) => entry.name === name)?.evaluation;
  }

  linkOf(wanted: Wanted): string {
    return join(this.rootsDir, nameOf(wanted));
  }

  /** Its store path, while a root keeps it whole. */
  builtOf(wanted: Wanted): string | null {
    return realPath(this.linkOf(wanted));
  }

  /** `askedAt` decides which roots stay, so 0 is for a system that no host has been given. */
  remember(wanted: Wanted, evaluation: Evaluation, askedAt: number): void {
    const entry = { name: nameOf(wanted), attribute: wanted.attribute, evaluation, askedAt };
    // A host that asks for one commit after another must not make the builder forget the other hosts' systems.
    const others = this.entries.filter(({ name }) => name !== entry.name);
    const rooted = this.links();
    this.entries = [entry, ...others.filter(({ name }, index) => index < EVALUATIONS_KEPT || rooted.has(name))];
    bestEffort(() => this.file.write({ entries: this.entries }));
  }

  /** Drops the roots that are past their bound, except those of builds under way. Returns the systems that stay. */
  sweep(underWay: Wanted[], now: number = Date.now()): string[] {
    const links = this.links();
    const fresh = this.entries.filter(({ name, askedAt }) => links.has(name) && now - askedAt < ROOT_AGE_MS);
    const kept = new Set([
      ...[...Map.groupBy(fresh, ({ attribute }) => attribute).values()]
        .flatMap((entries) => entries.slice(0, ROOTS_PER_ATTRIBUTE))
        .map(({ name }) => name),
      ...underWay.map(nameOf),
    ]);
    // Nix creates a link under a temporary name that starts with ours, so only the start is compared.
    const isKept = (link: string): boolean => kept.has(link.slice(0, NAME_LENGTH));
    for (const link of links) if (!isKept(link)) rmSync(join(this.rootsDir, link), { force: true });
    return [...kept].flatMap((name) => realPath(join(this.rootsDir, name)) ?? []);
  }

  /** Each link that leads to a system. */
  roots(): { link: string; system: string }[] {
    return [...this.links()].flatMap((name) => {
      const link = join(this.rootsDir, name);
      const system = realPath(link);
      return system ? { link, system } : [];
    });
  }

  private links(): Set<string> {
    // The directory may have been deleted since the start.
    mkdirSync(this.rootsDir, { recursive: true, mode: 0o700 });
    return new Set(readdirSync(this.rootsDir));
  }
}

const NAME_LENGTH = 32;

export function nameOf({ repository, commit, attribute }: Wanted): string {
  return Bun.SHA256.hash(JSON.stringify([repository, commit, attribute]), "hex").slice(0, NAME_LENGTH);
}

/** A configuration is for the host that it is named after, or that it names. One that names none is for hosts that have no other. */
export function belongsTo(hostname: string, attribute: string, evaluation: Evaluation): boolean {
  if (attribute === hostname) return true;
  return evaluation.hostname === null ? !evaluation.others.includes(hostname) : evaluation.hostname === hostname;
}
