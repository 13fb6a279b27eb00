import { Fleet, type HostEntry } from "@homelab-deploy/fleet";
import { plural, Tier } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { quoteHost, toolResult } from "../results.ts";
import type { Settings } from "../settings.ts";
import { defineTool, described, type Tool } from "../tool.ts";

export function listHostsTool({ fleet: settings }: Settings): Tool {
  return defineTool({
    name: "list_hosts",
    title: "List hosts",
    description:
      "Lists the NixOS hosts that answer now, with tier, role and labels, and names the known ones that do not.",
    annotations: { readOnlyHint: true, openWorldHint: false },
    parameters: { tier: v.optional(described(Tier, "Only this tier")) },
    async run({ tier }, { observer, signal }) {
      const [all, warnings] = await Fleet.use(
        settings,
        observer,
        signal,
        async (fleet) => [await fleet.hosts(), fleet.warnings.all] as const,
      );
      const listed = all.filter((host) => (tier ?? host.tier) === host.tier);
      const hosts = listed
        .flatMap(({ announcement, unproven }) => (announcement ? { ...announcement, proven: !unproven } : []))
        .map((host) => ({ ...host, features: undefined, deadline_ms: undefined }));
      const missing = listed.filter((host) => !host.announcement).map((host) => host.hostname);
      const ok = listed.every((host) => !host.conflict && !host.refusal);
      const lines = [`${plural(hosts.length, "host")} answered.`, ...listed.flatMap(describe), ...warnings];
      return toolResult(
        ok,
        lines,
        {
          ok,
          hosts,
          missing,
          warnings: warnings.length > 0 ? warnings : undefined,
        },
        {
          summary: `${plural(hosts.length, "host")} answered, ${missing.length} missing. This call only reads.`,
          changed: false,
          next: "deploy_status tells what a host runs.",
        },
      );
    },
  });
}

function describe({
  hostname,
  tier,
  role,
  labels,
  announcement,
  conflict,
  refusal,
  unproven,
  optional,
}: HostEntry): string[] {
  const facts = [
    `tier ${tier}`,
    role && `role ${role}`,
    announcement?.busy && "busy",
    announcement ? (unproven ? "unproven" : "proven") : `missing${optional ? " (optional)" : ""}`,
  ];
  const pairs = Object.entries(labels).map(([key, value]) => `${key}=${value}`);
  return [
    `${hostname}: ${facts.filter(Boolean).join(", ")}`,
    ...(conflict ? [conflict] : []),
    ...(refusal ? [`${hostname} ${refusal}`] : []),
    ...quoteHost(pairs.join(" ")),
  ];
}
