import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { replaceFile } from "@homelab-deploy/files";
import { messageOf, UsageProblem } from "@homelab-deploy/protocol";
import { fleetModule } from "./files/fleet-module.ts";
import { asAccount, asAuthorizationBlock, asNixSettings } from "./files/nats-users.ts";
import { serverModule } from "./files/server-module.ts";
import type { InitRecord } from "./init-json.ts";
import { writeSeed } from "./key-files.ts";
import { seedFile } from "./keys/choose.ts";
import { builder, deployer, downloader, listener } from "./permissions.ts";
import type { FleetPlan } from "./plan.ts";

/** Writes a fleet's directory. It never overwrites a seed. */
export function writeFleetDir(plan: FleetPlan): void {
  const { dir, keys } = plan;
  const files = renderFiles(plan);
  // Before any seed exists, so that git never sees one.
  if (!existsSync(join(dir, "keys/.gitignore"))) save(join(dir, "keys/.gitignore"), "*\n");
  for (const [name, { newSeed }] of Object.entries(keys)) {
    const file = seedFile(dir, name);
    if (newSeed !== undefined && !writeSeed(file, newSeed))
      throw new UsageProblem(
        `${file} is a broken link, or was made while init ran.`,
        "Mend or remove a link, and run init again.",
      );
  }
  for (const [name, content] of Object.entries(files)) save(join(dir, name), content);
}

function renderFiles(plan: FleetPlan): Record<string, string> {
  const { dir, hosts, keys, connection } = plan;
  const { root } = connection;
  const users = [
    deployer("admin", keys.admin.key, root),
    deployer("mcp", keys.mcp.key, root, ["test"]),
    deployer("webhook", keys.webhook.key, root),
    ...(keys.builder ? [builder(keys.builder.key, root)] : []),
    ...hosts.map((host) => (keys.builder ? downloader : listener)(host, host.key, root)),
  ];
  const record: InitRecord = {
    version: 1,
    flake_url: plan.flake.url,
    server_tls: connection.serverTls,
    keys: Object.fromEntries(Object.entries(keys).map(([name, { key, kept_in }]) => [name, { key, kept_in }])),
  };
  const inventory = hosts.map(({ hostname, tier, role, labels, key, optional, secrets }) => [
    hostname,
    { tier, role, labels, key, optional, secrets },
  ]);
  const args = ["--config", join(dir, "config.toml"), "--nkey-file", seedFile(dir, "mcp")];
  return {
    "hosts.json": asJson(Object.fromEntries(inventory)),
    "config.toml": plan.configText,
    // Written after hosts.json and config.toml. If a run is cut short, init.json still lists the old keys that those
    // may hold.
    "init.json": asJson(record),
    "fleet.nix": fleetModule(plan),
    "nats-server.nix": serverModule(users, connection),
    "nats-users.conf": asAuthorizationBlock(users),
    "nats-account.conf": asAccount(users),
    "nats-users.nix": asNixSettings(users),
    "mcp.json": asJson({ mcpServers: { "homelab-deploy": { command: plan.mcpCommand, args } } }),
  };
}

function asJson(value: unknown): string {
  return `${JSON.stringify(value, null, 2)}\n`;
}

function save(file: string, content: string): void {
  try {
    mkdirSync(join(file, "../.."), { recursive: true });
    mkdirSync(join(file, ".."), { recursive: true, mode: file.endsWith(".gitignore") ? 0o700 : 0o777 });
    replaceFile(file, content, { flush: "content" });
  } catch (cause) {
    throw new UsageProblem(`Cannot write ${file}: ${messageOf(cause)}.`, "Choose a --dir that you may write to.", {
      cause,
    });
  }
}
