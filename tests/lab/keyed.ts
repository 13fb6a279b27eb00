import type { HostOptions } from "./host.ts";
import { Lab } from "./lab.ts";

/** A lab in which each host has a key of its own, with a host's least rights, and `env` names an inventory of them. */
export async function startKeyed(hosts: Record<string, HostOptions>) {
  const lab = await Lab.start(
    Object.fromEntries(Object.entries(hosts).map(([name, options]) => [name, { ...options, stopped: true }])),
  );
  for (const [name, { tier = "test" }] of [...Object.entries(hosts), ["evil", {}]]) {
    const subscribe = [`deploy.${tier}.${name}`, `deploy.${tier}.all`, "deploy.discover"];
    lab.nats.addUser(name, { publish: ["deploy.responses.>"], subscribe });
  }
  await lab.nats.restart();
  for (const { name, options } of Object.values(lab.hosts))
    options.flags = { ...options.flags, "nkey-file": lab.nats.key(name) };
  await Promise.all(Object.values(lab.hosts).map((host) => host.start()));
  const entries = Object.entries(hosts).map(([name, { tier = "test" }]) => [
    name,
    { tier, key: lab.nats.publicKeys.get(name) },
  ]);
  const env = { HOMELAB_DEPLOY_INVENTORY: lab.write("hosts.json", JSON.stringify(Object.fromEntries(entries))) };
  return Object.assign(lab, { keyed: env });
}
