// Decides which key each user of a fleet has. It reads seeds, and writes nothing.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { createSeed, readKey } from "@homelab-deploy/bus";
import { didYouMean, type Inventory, UsageProblem } from "@homelab-deploy/protocol";
import type { RecordedKey } from "../init-json.ts";
import type { KnownHosts } from "./known-hosts.ts";
import { SSH_HOST_KEY_FILE } from "./ssh-lines.ts";

export interface ChosenKey extends RecordedKey {
  /** A seed that has yet to be written. */
  newSeed?: string;
  /** The public key that this one takes the place of. */
  replaces?: string;
}

/** By the key's name: admin, mcp, webhook, host-NAME and, in a fleet that has one, builder. */
export type FleetKeys = Record<"admin" | "mcp" | "webhook", ChosenKey> & Record<string, ChosenKey>;

export interface KeySources {
  dir: string;
  /** What the last run chose. */
  recorded: Record<string, RecordedKey>;
  inventories: { source: string; hosts: Inventory }[];
  /** From --host-key. */
  hostKeys: Map<string, string>;
  knownHosts: KnownHosts | undefined;
  builder: boolean;
  warn(message: string): void;
}

export function seedFile(dir: string, name: string): string {
  return join(dir, "keys", `${name}.nkey`);
}

export async function chooseKeys(hostnames: string[], sources: KeySources): Promise<FleetKeys> {
  const stranger = [...sources.hostKeys.keys()].find((name) => !hostnames.includes(name));
  if (stranger !== undefined)
    throw new UsageProblem(
      `--host-key names ${stranger}, which is not a host of this fleet.${didYouMean(stranger, hostnames)}`,
      `To add it, also pass --host ${stranger}:TIER.`,
    );
  const clientKey = async (name: string): Promise<ChosenKey> =>
    noteChange(name, (await readSeed(sources.dir, name)) ?? newKey(), sources.recorded[name], sources);
  const keys: FleetKeys = {
    admin: await clientKey("admin"),
    mcp: await clientKey("mcp"),
    webhook: await clientKey("webhook"),
  };
  if (sources.builder) keys.builder = await clientKey("builder");
  for (const hostname of hostnames) {
    const name = `host-${hostname}`;
    const seed = await readSeed(sources.dir, name);
    const chosen = hostKey(hostname, seed, sources);
    const before = sources.recorded[name] ?? seed ?? listedKeys(hostname, sources)[0];
    keys[name] = noteChange(name, chosen, before, sources);
    if (seed && seed.key !== chosen.key)
      sources.warn(
        `keys/${name}.nkey is no longer in the inventory. Delete it once its host has been switched by hand to its new key.`,
      );
    if (sources.knownHosts?.isRevoked(chosen.key))
      sources.warn(`${sources.knownHosts.file} marks the key of ${hostname} as @revoked. Change it with --host-key.`);
  }
  refuseSharedKeys(keys);
  return keys;
}

function hostKey(hostname: string, seed: RecordedKey | undefined, sources: KeySources): ChosenKey {
  const { knownHosts, warn } = sources;
  const asChosen = (key: string): ChosenKey => (key === seed?.key ? seed : { key, kept_in: "host" });
  const explicit = sources.hostKeys.get(hostname);
  if (explicit) return asChosen(explicit);

  const recorded = sources.recorded[`host-${hostname}`];
  // Inventories repeat the last run's key. That must not bring it back once its seed has been deleted.
  const listed = listedKeys(hostname, sources).filter(({ key }) => key !== recorded?.key);
  const current = (recorded?.kept_in === "host" ? recorded : seed)?.key ?? listed[0]?.key;
  const rival = listed.find(({ key }) => key !== current);
  if (rival)
    throw new UsageProblem(
      `${rival.source} gives ${hostname} the key ${rival.key}, but its key is ${current}.`,
      `Correct or remove that entry's key. To change the host's key instead, pass --host-key ${hostname}=${rival.key}.`,
    );

  const known = knownHosts?.find(hostname, current === undefined);
  if (current !== undefined) {
    if (known && known.key !== current)
      warn(`${hostname} keeps its key. To take the one in ${known.source}, pass --host-key ${hostname}=${known.key}.`);
    return asChosen(current);
  }
  if (known) {
    // NAME.some.domain may be someone else's machine.
    warn(`The key of ${hostname} is taken from ${known.source}.`);
    return asChosen(known.key);
  }
  if (knownHosts)
    warn(
      `Found no entry for ${hostname} in ${knownHosts.file}, so it gets a seed. To use its SSH key, pass --host-key ${hostname}=<(ssh-keygen -F ADDRESS), with the name or address that you give to ssh.`,
    );
  return newKey();
}

function listedKeys(hostname: string, { inventories }: KeySources): { key: string; source: string }[] {
  return inventories.flatMap(({ source, hosts }) => {
    const key = hosts[hostname]?.key;
    return key === undefined ? [] : [{ key, source }];
  });
}

function noteChange(
  name: string,
  chosen: ChosenKey,
  before: { key: string } | undefined,
  { warn }: KeySources,
): ChosenKey {
  if (before === undefined || before.key === chosen.key) return chosen;
  const where = name.startsWith("host-") ? "that host" : "every host";
  const caveat =
    name === "builder"
      ? " A host that trusts only the old key takes no deploy through the new one, so first deploy the new key in services.homelab-deploy.fleet.builderKeys."
      : "";
  warn(
    `The key ${name} changes from ${before.key} to ${chosen.key}. Give NATS the new users, and switch ${where} to the new fleet.nix.${caveat}`,
  );
  return { ...chosen, replaces: before.key };
}

/** nats-server does not start with one key listed twice, and either holder could sign as the other. */
function refuseSharedKeys(keys: FleetKeys): void {
  const owners = new Map<string, string>();
  for (const [name, { key, kept_in }] of Object.entries(keys)) {
    const other = owners.get(key);
    if (other !== undefined)
      throw new UsageProblem(
        `${other} and ${name} have the same key, and each needs its own.`,
        kept_in === "host"
          ? `On a cloned machine, delete ${SSH_HOST_KEY_FILE} and its .pub file, run ssh-keygen -A, and pass the new key with --host-key. For a renamed host, remove the old name from hosts.json first.`
          : `Delete keys/${name}.nkey, and run init again.`,
      );
    owners.set(key, name);
  }
}

async function readSeed(dir: string, name: string): Promise<RecordedKey | undefined> {
  const file = seedFile(dir, name);
  return existsSync(file) ? { key: (await readKey({ file })).publicKey, kept_in: "seed" } : undefined;
}

function newKey(): ChosenKey {
  const { seed, publicKey } = createSeed();
  return { key: publicKey, kept_in: "seed", newSeed: seed };
}
