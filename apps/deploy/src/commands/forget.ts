import { clientInventory, clientStateDir, EXIT } from "@homelab-deploy/command-line";
import { Sightings } from "@homelab-deploy/fleet";
import { didYouMean, quote, UsageProblem } from "@homelab-deploy/protocol";
import { type Command, defineCommand, jsonFlag, offlineFlags } from "../command.ts";
import { printJson } from "../render/json.ts";
import { printText } from "../render/messages.ts";

export const forget: Command = defineCommand({
  about: "Stops expecting a host that has been seen before, and forgets its tier.",
  synopsis: "HOST...",
  flags: { ...jsonFlag, ...offlineFlags },
  examples: ["hd-deploy forget old-nas"],
  async run(values, { positionals: hostnames, config, env }) {
    if (hostnames.length === 0) throw new UsageProblem("No host is named.", "Write: hd-deploy forget HOST");
    const sightings = new Sightings(clientStateDir(env));
    const seen = sightings.names();
    const inventory = clientInventory(values.inventory, config);
    const listed = hostnames.filter((hostname) => Object.hasOwn(inventory, hostname));
    const unseen = hostnames.find((hostname) => !seen.includes(hostname));
    if (unseen !== undefined) {
      const remedy = listed.includes(unseen)
        ? "It is expected because the inventory lists it: remove it from hosts.json or config.toml."
        : undefined;
      throw new UsageProblem(`No host ${quote(unseen)} has been seen.${didYouMean(unseen, seen)}`, remedy);
    }

    sightings.forget(hostnames);
    if (values.json) printJson({ ok: true, forgotten: hostnames });
    else
      printText(
        `Forgot ${hostnames.join(", ")}.${listed.length > 0 ? ` The inventory still lists ${listed.join(", ")}.` : ""}`,
      );
    return EXIT.ok;
  },
});
