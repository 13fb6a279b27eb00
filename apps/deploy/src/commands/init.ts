import { dirname } from "node:path";
import {
  AnyText,
  defaultConfigFile,
  EXIT,
  optional,
  print,
  readInventory,
  refuseArguments,
  repeated,
} from "@homelab-deploy/command-line";
import { DEFAULT_DISCOVER_SUBJECT, type Inventory, Name, rootOf, Tier, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { type Command, defineCommand, jsonFlag, offlineFlags } from "../command.ts";
import { printJson } from "../render/json.ts";
import { setUpFleetDir } from "../setup/fleet-dir.ts";
import { nextSteps } from "../setup/next-steps.ts";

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
  about: "Writes a fleet's keys, its NATS permissions and the clients' configuration. Run it again to add hosts.",
  synopsis: "--host NAME:TIER[:ROLE]... [OPTIONS]",
  // The usual config file may describe another fleet than the one in --dir.
  ignoresConfig: true,
  flags: {
    dir: optional(AnyText, { hint: "DIR", about: "Instead of ~/.config/homelab-deploy", path: true }),
    host: repeated(HostSpec, { hint: "NAME:TIER[:ROLE]", about: "A host to add or change" }),
    inventory: { ...offlineFlags.inventory, about: "A JSON file of hosts to add" },
    prefix: optional(Prefix, { hint: "PREFIX", about: "Makes the subjects PREFIX.deploy.…" }),
    "nats-url": offlineFlags["nats-url"],
    "discover-subject": offlineFlags["discover-subject"],
    ...jsonFlag,
  },
  examples: [
    "hd-deploy init --dir fleet --nats-url nats.example.com --host ns1:prod:dns --host web1:test",
    "hd-deploy init --dir fleet --inventory <(nix eval --json .#inventory)",
  ],
  async run(values, context) {
    refuseArguments(context);
    const defaultConfig = defaultConfigFile(context.env);
    const hosts: Inventory = values.inventory === undefined ? {} : readInventory(values.inventory);
    for (const [name, tier, role = null] of values.host) {
      if (values.host.filter(([other]) => other === name).length > 1)
        throw new UsageProblem(`--host names ${name} twice.`, "Keep one.");
      hosts[name] = { ...hosts[name], tier, role };
    }
    const discoverSubject = values["discover-subject"];
    const fleet = await setUpFleetDir({
      dir: values.dir ?? dirname(defaultConfig),
      hosts,
      natsUrl: values["nats-url"]?.join(),
      root: values.prefix ?? (discoverSubject === DEFAULT_DISCOVER_SUBJECT ? undefined : rootOf(discoverSubject)),
    });
    if (values.json) printJson({ ok: true, dir: fleet.dir, public_keys: fleet.publicKeys, created: fleet.createdKeys });
    else print(nextSteps(fleet, defaultConfig));
    return EXIT.ok;
  },
});
