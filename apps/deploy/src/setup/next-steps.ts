import { join, relative } from "node:path";
import { wrap } from "@homelab-deploy/command-line";
import { plural } from "@homelab-deploy/protocol";
import { SEED_FILE_ON_BUILDER, SEED_FILE_ON_HOST } from "./files/fleet-module.ts";
import { ACCOUNT_INCLUDE } from "./files/nats-users.ts";
import { directPort } from "./files/server-module.ts";
import { SSH_HOST_KEY_FILE } from "./keys/ssh-lines.ts";
import type { FleetHost, FleetPlan } from "./plan.ts";

type Lines = (string | false | undefined)[];

const NAMES_SHOWN = 6;

export function nextSteps(plan: FleetPlan, defaultConfig: string, columns: number): string {
  const paragraphs = [
    summary(plan),
    serverStep(plan),
    [...hostStep(plan), ...(plan.keys.builder ? builderStep() : [])],
    deployStep(plan, defaultConfig),
    ["4. For an assistant, add mcp.json to its MCP servers. Its key reaches test hosts only."],
  ];
  return paragraphs.map((lines) => lines.flatMap((line) => (line ? fit(line, columns) : [])).join("\n")).join("\n\n");
}

/** What is indented deeper than a step's text is there to be copied, and stays in one piece. */
function fit(line: string, columns: number): string {
  if (line.startsWith("     ")) return line;
  const number = /^\d\. /.exec(line)?.[0] ?? "";
  return wrap(line.slice(number.length), columns, { lead: number });
}

function summary({ dir, hosts, keys, flake }: FleetPlan): Lines {
  const seeds = Object.values(keys).filter(({ kept_in }) => kept_in === "seed");
  const created = seeds.filter(({ newSeed }) => newSeed !== undefined).length;
  const kept = seeds.length > created ? `, ${seeds.length - created} kept` : "";
  return [
    `Set up ${plural(hosts.length, "host")} in ${dir}: ${plural(created, "new key")}${kept}. git ignores keys/.`,
    flake.url && `Hosts build ${flake.url}, branch ${flake.branch ?? "master (--branch sets another)"}.`,
    flake.url?.startsWith("git+ssh:") && "For that, root on each host needs an SSH key that may read it.",
  ];
}

function serverStep({ connection }: FleetPlan): Lines {
  const { serverTls, urls, tlsFirst } = connection;
  const acme = serverTls && "acme" in serverTls && serverTls.acme;
  return [
    "1. Give the NATS server one of these, and switch or reload it:",
    `   nats-server.nix, a NixOS module${serverTls ? " with TLS" : ""}:`,
    "     imports = [ ./nats-server.nix ];",
    "   nats-users.nix, only the users:",
    "     services.nats.settings = import ./nats-users.nix;",
    "   nats-users.conf, for a server with no users yet:",
    '     include "nats-users.conf"',
    "   nats-account.conf, for a server that already has users:",
    `     ${ACCOUNT_INCLUDE}`,
    "   Never give a server two authorization blocks, or two accounts blocks: the last silently locks the other's users out.",
    acme &&
      `   For ACME, set security.acme.acceptTerms and .defaults.email, and a dnsProvider, webroot or listenHTTP in .certs."${acme}".`,
    directPort(connection) === undefined &&
      "   nats-server.nix opens no port and sets up no proxy or WebSocket for this URL: add those yourself.",
    !serverTls &&
      !tlsFirst &&
      urls.some((url) => url.startsWith("nats:")) &&
      "   For TLS in nats-server.nix, run init again with --server-acme DOMAIN, or --server-cert and --server-key.",
  ];
}

function hostStep({ dir, hosts }: FleetPlan): Lines {
  const [seeded, own] = [hosts.filter((host) => host.hasSeed), hosts.filter((host) => !host.hasSeed)];
  const path = relative(".", join(dir, "fleet.nix"));
  const isHere = /^\w[\w./-]*$/.test(path);
  return [
    `2. ${isHere ? `git add ${path}` : "Copy fleet.nix into your flake and git add it"}, import it on every host, and switch each once:`,
    '     inputs.homelab-deploy.url = "git+https://…"; # where you got it from',
    `     modules = [ homelab-deploy.nixosModules.default ./${isHere ? path : "fleet.nix"} ];`,
    own.length > 0 &&
      `   No secret has to reach ${names(own)}: the key is ${SSH_HOST_KEY_FILE}, unless you set nkeyFile.`,
    seeded.length > 0 &&
      `   On ${names(seeded)}, put keys/host-NAME.nkey at ${SEED_FILE_ON_HOST} first, with sops-nix or agenix.
   Or run init again with --host-key NAME=FILE, and a host uses the SSH key that it has.`,
  ];
}

function builderStep(): Lines {
  return [
    "   Start with the builder's machine, a prod host: the others take no deploy without it.",
    `   Put keys/builder.nkey at ${SEED_FILE_ON_BUILDER} there, and set:`,
    "     services.homelab-deploy.builder = {",
    '       enable = true; cacheUrl = "http://builder.lan:8472"; openFirewall = true;',
    "     };",
  ];
}

function deployStep({ dir, hosts, connection }: FleetPlan, defaultConfig: string): Lines {
  const config = join(dir, "config.toml");
  const testHost = hosts.find(({ tier }) => tier === "test");
  return [
    `3. Commit and push, check everything, then ${testHost ? "deploy to a test host" : "see what a deploy would change"}:`,
    connection.urls.join().includes("127.0.0.1") &&
      "     # If NATS is on another machine, run init again with --nats-url.",
    config !== defaultConfig && `     export HOMELAB_DEPLOY_CONFIG=${Bun.$.escape(config)}`,
    "     hd-deploy doctor",
    testHost ? `     hd-deploy deploy ${testHost.hostname}` : `     hd-deploy plan ${hosts[0]?.hostname}`,
  ];
}

function names(hosts: FleetHost[]): string {
  const shown = hosts.slice(0, NAMES_SHOWN).map(({ hostname }) => hostname);
  return `${shown.join(", ")}${hosts.length > shown.length ? ` and ${hosts.length - shown.length} more` : ""}`;
}
