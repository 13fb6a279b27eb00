import { existsSync, statSync } from "node:fs";
import { readKey } from "@homelab-deploy/bus";
import {
  type Config,
  clientFlags,
  EXIT,
  exitStatusOf,
  fleetSettings,
  print,
  refuseArguments,
  VERSION,
} from "@homelab-deploy/command-line";
import { examineFleet, Fleet, type PlacedFinding } from "@homelab-deploy/fleet";
import { cleanText, type FleetSettings, messageOf, plural } from "@homelab-deploy/protocol";
import { type Command, defineCommand, jsonFlag } from "../command.ts";
import { formatFindings } from "../render/findings.ts";
import { printJson } from "../render/json.ts";
import { printWarnings } from "../render/messages.ts";
import { branchFlag } from "../with-target.ts";

export const doctor: Command = defineCommand({
  about:
    "Checks the configuration, the key, the connection and every host, and says how to mend what is wrong. It changes nothing.",
  synopsis: "[OPTIONS]",
  flags: { ...branchFlag, ...jsonFlag, ...clientFlags },
  examples: ["hd-deploy doctor", "hd-deploy doctor --nkey-file keys/mcp.nkey"],
  async run(values, context) {
    refuseArguments(context);
    const settings = fleetSettings("hd-deploy doctor", values, context.config, context.env);
    const findings = [describeConfig(context.config, settings)];
    let [topic, failure]: [string, number] = ["key", EXIT.failed];
    try {
      findings.push(await checkKey(settings));
      topic = "connection";
      findings.push(
        ...(await Fleet.use({ ...settings, remembers: false }, printWarnings, context.signal, (fleet) =>
          examineFleet(fleet, VERSION, values.branch),
        )),
      );
    } catch (error) {
      context.signal.throwIfAborted();
      findings.push({ hostname: null, topic, level: "error", message: cleanText(messageOf(error)) });
      failure = exitStatusOf(error);
    }
    const ok = findings.every(({ level }) => level !== "error");
    if (values.json) printJson({ ok, findings });
    else print(formatFindings(findings));
    return ok ? EXIT.ok : failure;
  },
});

function describeConfig({ file }: Config, { inventory }: FleetSettings): PlacedFinding {
  const message = `${existsSync(file) ? file : "no config file"}; ${plural(Object.keys(inventory).length, "host")} in the inventory`;
  return { hostname: null, topic: "configuration", level: "ok", message };
}

async function checkKey({ bus: { key } }: FleetSettings): Promise<PlacedFinding> {
  const { publicKey } = await readKey(key);
  const finding = { hostname: null, topic: "key" };
  if (!("file" in key) || (statSync(key.file).mode & 0o044) === 0)
    return { ...finding, level: "ok", message: publicKey };
  return { ...finding, level: "warning", message: `Other users can read ${key.file}.\nRun chmod 600 on it.` };
}
