import type { SecretState, SecretStateName } from "@homelab-deploy/protocol";
import type { JobSettings } from "../state/formats.ts";
import { Installer } from "./installer.ts";
import { declaredBy } from "./manifest.ts";

/** Each secret that the host has or declares. Nothing in the result depends on a value, not even on its size. */
export function readStates(settings: JobSettings): SecretState[] {
  const installer = new Installer(settings);
  const { store, system } = installer;
  const declared = new Map(Object.entries(installer.currentManifest()));
  const atNextBoot = declaredBy(system.snapshot().profile);

  const stateOf = (name: string): [SecretStateName, number | null] => {
    const [stored, declaration] = [store.read(name), declared.get(name)];
    if (!stored) return ["missing", declaration ? system.activatedAt() : null];
    if (declaration) {
      const isCurrent = installer.isInPlace(declaration, stored.value) && !Object.hasOwn(installer.restartsDue, name);
      return [isCurrent ? "installed" : "outdated", stored.since];
    }
    const dropped = atNextBoot.includes(name) ? undefined : installer.droppedAt(name);
    return dropped ? ["undeclared", dropped] : ["waiting", stored.since];
  };
  return [...new Set([...declared.keys(), ...atNextBoot, ...store.names()])].sort().map((name) => {
    const [state, since] = stateOf(name);
    return { name, state, since: since && Math.round(since) };
  });
}

/** Whether the file of a secret that the running system declares is gone or altered. */
export function hasDamagedSecret(running: string | null, settings: JobSettings): boolean {
  if (declaredBy(running).length === 0) return false;
  const installer = new Installer(settings);
  try {
    return Object.entries(installer.currentManifest()).some(([name, declaration]) => {
      const stored = installer.store.read(name);
      return stored && !installer.isInPlace(declaration, stored.value);
    });
  } catch {
    // A later release's manifest, which only that system's activation can read.
    return true;
  }
}

/** The running system's secrets whose units have not been restarted since their files changed. */
export function awaitingRestart(running: string | null, settings: JobSettings): string[] {
  const declared = declaredBy(running);
  if (declared.length === 0) return [];
  return Object.keys(new Installer(settings).restartsDue).filter((name) => declared.includes(name));
}
