import type { Reply, RequestOf, SecretState, SecretStateName } from "@homelab-deploy/protocol";
import { Installer } from "../secrets/installer.ts";
import { declaredBy } from "../secrets/manifest.ts";
import { SecretFile } from "../secrets/secret-file.ts";
import type { Service } from "../service/context.ts";

/** Names, states and times. Nothing in the reply depends on a value, not even its size. */
export function secrets(_query: RequestOf<"secrets">, { settings }: Service): Partial<Reply> {
  const installer = new Installer(settings.job);
  const { store, system, restartsDue } = installer;
  const declared = new Map(Object.entries(installer.currentManifest()));
  const atNextBoot = declaredBy(system.snapshot().profile);

  const stateOf = (name: string): [SecretStateName, number | null] => {
    const [stored, path] = [store.read(name), declared.get(name)?.path];
    if (!stored) return ["missing", path ? system.activatedAt() : null];
    if (path === undefined) {
      const dropped = atNextBoot.includes(name) ? undefined : installer.droppedAt(name);
      return dropped ? ["undeclared", dropped] : ["waiting", stored.since];
    }
    const isCurrent = holds(new SecretFile(system.root, path), stored.value) && !restartsDue.includes(name);
    return [isCurrent ? "installed" : "outdated", stored.since];
  };
  const names = [...new Set([...declared.keys(), ...atNextBoot, ...store.names()])].sort();
  return {
    secrets: names.map((name): SecretState => {
      const [state, since] = stateOf(name);
      return { name, state, since: since && Math.round(since) };
    }),
  };
}

/** A push tells what is wrong with a path that cannot be read. */
function holds(file: SecretFile, value: Buffer): boolean {
  try {
    return file.compare(value)?.same ?? false;
  } catch {
    return false;
  }
}
