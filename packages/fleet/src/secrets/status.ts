import { type Response, type SecretState, succeeded } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import type { Report } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";

/** What each host says of its secrets, and as missing those that only the inventory knows yet. */
export async function readSecretStates(target: Target): Promise<Report> {
  const report = await target.send(queryOrder({ action: "secrets" }));
  const complete = (host: Response): Response => {
    const { secrets, more } = host;
    if (!succeeded(host) || !secrets || more) return host;
    const unheard = Object.keys(target.settings.inventory[host.hostname]?.secrets ?? {})
      .filter((name) => !secrets.some((each) => each.name === name))
      .map((name): SecretState => ({ name, state: "missing", since: null }));
    return { ...host, secrets: [...secrets, ...unheard].sort((a, b) => a.name.localeCompare(b.name)) };
  };
  return { ...report, hosts: report.hosts.map(complete) };
}
