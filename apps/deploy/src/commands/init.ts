import { dirname } from "node:path";
import {
  AnyText,
  columnsOf,
  defaultConfigFile,
  EXIT,
  type Flag,
  optional,
  print,
  readInventory,
  refuseArguments,
  repeated,
  toggle,
} from "@homelab-deploy/command-line";
import {
  DEFAULT_DISCOVER_SUBJECT,
  type Inventory,
  Name,
  Revision,
  rootOf,
  Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import * as v from "valibot";
import { type Command, defineCommand, jsonFlag, offlineFlags } from "../command.ts";
import { printJson } from "../render/json.ts";
import { printWarnings } from "../render/messages.ts";
import { Domain, ServerPath, type ServerTls } from "../setup/init-json.ts";
import { readHostKeys } from "../setup/keys/host-key-flag.ts";
import { nextSteps } from "../setup/next-steps.ts";
import { type FleetPlan, planFleet } from "../setup/plan.ts";
import { writeFleetDir } from "../setup/write.ts";

const HostSpec = v.pipe(
  v.string(),
  v.regex(/^[^:]*:[^:]*(:[^:]*)?$/, "must be NAME:TIER or NAME:TIER:ROLE, such as ns1:prod:dns."),
  v.transform((text) => text.split(":") as [string, string, string?]),
  v.tuple([Name, Tier, v.optional(Name)]),
);
const Prefix = v.pipe(
  v.string(),
  v.regex(/^[\w-]+(\.[\w-]+)*\.?$/, "must be letters, digits and dots, such as homelab."),
  v.transform((prefix) => `${prefix.replace(/\.$/, "").replace(/\.deploy$/, "")}.deploy`),
);

export const init: Command = defineCommand({
  about: "Writes a fleet's keys, and the configuration of NATS, hosts and clients. Run it again to add hosts.",
  synopsis: "--host NAME:TIER[:ROLE]... [OPTIONS]",
  // The usual config file may describe another fleet than the one in --dir.
  ignoresConfig: true,
  flags: {
    dir: optional(AnyText, { hint: "DIR", about: "Instead of ~/.config/homelab-deploy", path: true }),
    host: repeated(HostSpec, { hint: "NAME:TIER[:ROLE]", about: "A host to add or change" }),
    inventory: { ...offlineFlags.inventory, about: "A JSON file of hosts to add" },
    "host-key": typedOnly(
      repeated(AnyText, {
        hint: "NAME=FILE|TEXT",
        about: "Sets or changes a host's public key: its SSH key, or an NKey",
        dashes: true,
      }),
    ),
    "known-hosts": typedOnly(
      optional(AnyText, { hint: "FILE", about: "Takes new hosts' SSH keys from here", path: true }),
    ),
    "flake-url": typedOnly(
      optional(AnyText, { hint: "URL", about: "The hosts' flake, instead of this checkout's origin" }),
    ),
    branch: typedOnly(
      optional(Revision, { hint: "BRANCH", about: "What to deploy, instead of origin's default branch" }),
    ),
    builder: toggle("Adds a builder, from which hosts download their systems; =false takes it out", {
      typedOnly: true,
    }),
    prefix: optional(Prefix, { hint: "PREFIX", about: "Makes the subjects PREFIX.deploy.…" }),
    "nats-url": offlineFlags["nats-url"],
    "tls-ca": offlineFlags["tls-ca"],
    "tls-first": offlineFlags["tls-first"],
    "discover-subject": offlineFlags["discover-subject"],
    "server-acme": typedOnly(
      optional(Domain, { hint: "DOMAIN", about: "TLS in nats-server.nix, with an ACME certificate" }),
    ),
    "server-cert": typedOnly(optional(ServerPath, { hint: "PATH", about: "Or with this certificate on the server" })),
    "server-key": typedOnly(optional(ServerPath, { hint: "PATH", about: "That certificate's key, on the server" })),
    ...jsonFlag,
  },
  examples: [
    "hd-deploy init --dir fleet --nats-url nats.example.com --host ns1:prod:dns --host web1:test",
    "hd-deploy init --dir fleet --host nas:prod --host-key nas=<(ssh-keyscan nas)",
    "hd-deploy init --dir fleet --builder",
    "hd-deploy init --dir fleet --known-hosts ~/.ssh/known_hosts --inventory <(nix eval --json .#inventory)",
  ],
  async run(values, context) {
    refuseArguments(context);
    const defaultConfig = defaultConfigFile(context.env);
    const hosts: Inventory = values.inventory === undefined ? {} : readInventory(values.inventory);
    // An explicit undefined overrides hosts.json in the merge, so a host that declares no secrets any more gets none.
    for (const host of Object.values(hosts)) host.secrets ??= undefined;
    for (const [name, tier, role = null] of values.host) {
      if (values.host.filter(([other]) => other === name).length > 1)
        throw new UsageProblem(`--host names ${name} twice.`, "Keep one.");
      hosts[name] = { ...hosts[name], tier, role };
    }
    const discoverSubject = values["discover-subject"];
    const plan = await planFleet({
      dir: values.dir ?? dirname(defaultConfig),
      hosts,
      hostKeys: readHostKeys(values["host-key"]),
      knownHostsFile: values["known-hosts"],
      connection: {
        urls: values["nats-url"],
        root: values.prefix ?? (discoverSubject === DEFAULT_DISCOVER_SUBJECT ? undefined : rootOf(discoverSubject)),
        tlsCa: values["tls-ca"],
        tlsFirst: values["tls-first"] || (context.given.has("tls-first") ? false : undefined),
        serverTls: serverTls(values["server-acme"], values["server-cert"], values["server-key"]),
      },
      flake: { url: values["flake-url"], branch: values.branch },
      builder: context.given.has("builder") ? values.builder : undefined,
      env: context.env,
    });
    writeFleetDir(plan);
    if (values.json) printJson(asJson(plan));
    else print(nextSteps(plan, defaultConfig, columnsOf(process.stdout)));
    for (const message of plan.warnings) printWarnings({ type: "warning", message });
    return EXIT.ok;
  },
});

/**
 * init stores these flags' values, so they must not come from a variable that was set for a listener or for one deploy.
 */
function typedOnly<T>(flag: Flag<T>): Flag<T> {
  return { ...flag, typedOnly: true };
}

function serverTls(acme?: string, cert?: string, key?: string): ServerTls | undefined {
  if (cert === undefined && key === undefined) return acme === undefined ? undefined : { acme };
  if (acme !== undefined || cert === undefined || key === undefined)
    throw new UsageProblem(
      "The server's TLS flags do not fit together.",
      "Pass either --server-acme, or both --server-cert and --server-key.",
    );
  if (key.startsWith("/nix/store/"))
    throw new UsageProblem(
      "--server-key is in the Nix store, where every user can read it.",
      "Name a file that is put in place at run time, such as /run/secrets/nats.key.",
    );
  return { cert, key };
}

function asJson({ dir, keys, flake, warnings }: FleetPlan): object {
  const entries = Object.entries(keys);
  return {
    ok: true,
    dir,
    public_keys: Object.fromEntries(entries.map(([name, { key }]) => [name, key])),
    created: entries.filter(([, { newSeed }]) => newSeed !== undefined).map(([name]) => name),
    changed: entries.filter(([, { replaces }]) => replaces !== undefined).map(([name]) => name),
    flake_url: flake.url ?? null,
    branch: flake.branch ?? null,
    warnings,
  };
}
