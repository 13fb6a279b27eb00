// Which command prints which secret for which host. Only the admin's inventory has a say. No I/O.
import { didYouMean, type Inventory, quote, UsageProblem } from "@homelab-deploy/protocol";

/** By hostname, then by the secret's name. */
export type Commands = Map<string, Map<string, string>>;

const REFRESH =
  "Declare it in services.homelab-deploy.secrets, then run: hd-deploy init --inventory <(nix eval --json .#inventory)";

/** Hosts without a secret are left out, unless they are to be pruned. */
export function chooseCommands(hostnames: string[], inventory: Inventory, only: string[], prune: boolean): Commands {
  const all = hostnames.map((hostname) => [hostname, Object.entries(inventory[hostname]?.secrets ?? {})] as const);
  const names = new Set(all.flatMap(([, secrets]) => secrets.map(([name]) => name)));
  const whom = hostnames.length === 1 ? hostnames[0] : "these hosts";
  const unknown = only.find((name) => !names.has(name));
  if (unknown !== undefined)
    throw new UsageProblem(
      `The inventory has no secret ${quote(unknown)} for ${whom}.${didYouMean(unknown, names)}`,
      REFRESH,
    );
  if (names.size === 0 && !prune) throw new UsageProblem(`The inventory has no secret for ${whom}.`, REFRESH);

  const commands: Commands = new Map();
  for (const [hostname, secrets] of all) {
    const chosen = secrets.filter(([name]) => only.length === 0 || only.includes(name));
    if (chosen.length > 0 || prune) commands.set(hostname, new Map(chosen));
  }
  return commands;
}
