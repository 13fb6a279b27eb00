import {
  type Finding,
  formatDuration,
  MAX_CLOCK_SKEW_MS,
  type Response,
  revisionFields,
  succeeded,
  TIERS,
  type Tier,
} from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import type { Fleet } from "../fleet.ts";
import type { HostEntry } from "../hosts/list-hosts.ts";
import { NO_SELECTION } from "../routing/selection.ts";

/** A finding about a host, or without a hostname about the client. */
export type PlacedFinding = Finding & { hostname: string | null };

/** A healthy clock is far closer than the limit. */
const SUSPECT_SKEW_MS = MAX_CLOCK_SKEW_MS / 10;

/** Everything that `doctor` learns through NATS. */
export async function examineFleet(fleet: Fleet, ownVersion: string, branch?: string): Promise<PlacedFinding[]> {
  const hosts = await fleet.hosts();
  const tiers = await fleet.permittedTiers();
  const responses = new Map<string, Response>();
  for (const tier of tiers.filter((each) => hosts.some((host) => host.tier === each && host.announcement))) {
    const patterns = hosts
      .filter((host) => host.tier === tier && host.announcement && !host.conflict && !host.unreachable)
      .map((host) => host.hostname);
    if (patterns.length === 0) continue;
    const report = await fleet.select({ ...NO_SELECTION, tier, patterns }, (target) =>
      target.send(queryOrder({ action: "check", ...revisionFields(branch) })),
    );
    for (const response of report.hosts) responses.set(response.hostname, response);
  }

  const own: Finding[] = [{ topic: "connection", level: "ok", message: fleet.server }, describeTiers(tiers)];
  if (hosts.length === 0) {
    own.push({
      topic: "hosts",
      level: "error",
      message: "No host answers.\nCheck that the listeners run, and use this server and discovery subject.",
    });
  }
  const ignored = [...fleet.warnings.byHost].map(
    ([hostname, message]): PlacedFinding => ({ hostname, topic: "name", level: "error", message }),
  );
  return [
    ...own.map((finding) => ({ hostname: null, ...finding })),
    ...hosts.flatMap((host) =>
      examineHost(host, tiers, responses.get(host.hostname), ownVersion).map((finding) => ({
        hostname: host.hostname,
        ...finding,
      })),
    ),
    ...ignored,
  ];
}

function describeTiers(tiers: Tier[]): Finding {
  const denied = TIERS.filter((tier) => !tiers.includes(tier));
  if (tiers.length > 0)
    return {
      topic: "tiers",
      level: "ok",
      message: `may deploy to ${tiers.join(" and ")}${denied.map((tier) => `, not to ${tier}`).join("")}`,
    };
  return {
    topic: "tiers",
    level: "error",
    message: "This key may deploy to no tier.\nUse the admin's key, or extend this one's permissions.",
  };
}

function examineHost(host: HostEntry, tiers: Tier[], response: Response | undefined, ownVersion: string): Finding[] {
  const { announcement, conflict, unreachable, clockAheadMs, hostname, refusal, unproven } = host;
  const error = (topic: string, message: string): Finding => ({ topic, level: "error", message });
  if (refusal) return [error("key", `It ${refusal}`)];
  if (!announcement && host.optional)
    return [{ topic: "listener", level: "warning", message: "It is away, which the inventory allows." }];
  if (!announcement) {
    const remedy = `Read journalctl -u homelab-deploy-listener there. If it was reinstalled, NATS needs its new key: hd-deploy init --host-key ${hostname}=FILE. If it is gone for good, remove it from the inventory and run hd-deploy forget ${hostname}.`;
    return [error("listener", `It does not answer.\n${remedy}`)];
  }
  if (conflict) return [error("name", conflict)];
  if (unreachable) return [error("subjects", unreachable)];

  const { version = "of the base protocol" } = announcement;
  const findings: Finding[] = [
    version === ownVersion
      ? { topic: "version", level: "ok", message: version }
      : {
          topic: "version",
          level: "warning",
          message: `The listener is ${version}, and this client ${ownVersion}.\nThey work together; update the older one for all features.`,
        },
    // A fleet without keys works as it always has, so only a key that goes unused is worth a warning.
    {
      topic: "identity",
      level: unproven && host.hasKey ? "warning" : "ok",
      message: unproven ? `It ${unproven}` : "proven by its key in the inventory",
    },
    ...(clockAheadMs === undefined ? [] : [describeClock(clockAheadMs)]),
  ];
  if (!tiers.includes(host.tier))
    return [...findings, { topic: "checks", level: "ok", message: `skipped: this key may not reach ${host.tier}` }];
  if (!response)
    return [
      ...findings,
      error("checks", "It answers discovery but not requests.\nLet its key subscribe to its deploy subjects."),
    ];
  if (response.error === "invalid_action") return findings;
  return [
    ...findings,
    ...(succeeded(response) ? (response.findings ?? []) : [error(response.error ?? "checks", response.message)]),
  ];
}

function describeClock(aheadMs: number): Finding {
  const skew = Math.abs(aheadMs);
  if (skew < SUSPECT_SKEW_MS) return { topic: "clock", level: "ok", message: "agrees with this machine's" };
  const what = `It is ${formatDuration(skew)} ${aheadMs > 0 ? "ahead of" : "behind"} this machine's.`;
  const remedy = `Set both with NTP: signed requests allow ${formatDuration(MAX_CLOCK_SKEW_MS)}.`;
  return { topic: "clock", level: skew > MAX_CLOCK_SKEW_MS ? "error" : "warning", message: `${what}\n${remedy}` };
}
