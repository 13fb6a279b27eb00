import { plural } from "@homelab-deploy/protocol";
import type { JobSettings } from "../state/formats.ts";
import { declaredBy } from "./manifest.ts";
import { SecretStore } from "./store.ts";

/** The secrets that one of these systems declares, and that the host does not have. */
export function missingSecrets(systems: (string | null)[], { stateDir }: Pick<JobSettings, "stateDir">): string[] {
  const store = new SecretStore(stateDir);
  return [...new Set([...new Set(systems)].flatMap(declaredBy))].filter((name) => !store.read(name));
}

/** With --only, a name that the admin's inventory lacks is an error there, and not a push of the others. */
export function describeMissing(names: string[], hostname: string): string {
  const what = `${names.length > 1 ? plural(names.length, "secret") : "a secret"} that this host lacks`;
  return `${what}: ${names.join(", ")}. Run: hd-deploy secrets push ${hostname} --only ${names.join(" --only ")}`;
}
