import { join } from "node:path";
import {
  AnyText,
  answerHelp,
  EXIT,
  print,
  readFlags,
  refuseArguments,
  required,
  scan,
  toggle,
  type Usage,
} from "@homelab-deploy/command-line";
import { Problem } from "@homelab-deploy/protocol";
import { flags as listenerFlags } from "../flags.ts";
import { Installer } from "./installer.ts";
import { readManifest } from "./manifest.ts";

const flags = {
  manifest: required(AnyText, { hint: "FILE", about: "A JSON file that says where each secret goes", path: true }),
  "state-dir": listenerFlags["state-dir"],
  "system-root": listenerFlags["system-root"],
  "allow-missing": toggle("Only warn of a secret that has not been pushed"),
};

const usage: Usage = {
  name: "hd-listener install-secrets",
  about: "Puts the secrets that were pushed to this host in place. The NixOS module runs it at activation and at boot.",
  synopsis: "--manifest FILE [OPTIONS]",
  flags,
  examples: ["hd-listener install-secrets --manifest /etc/homelab-deploy/secrets.json"],
};

export async function runInstall(args: string[]): Promise<number> {
  if (await answerHelp(args, usage)) return EXIT.ok;
  const scanned = scan(args, flags);
  refuseArguments(scanned);
  const values = readFlags(flags, scanned, process.env);
  const systemRoot = values["system-root"];
  const stateDir = values["state-dir"] ?? join(systemRoot, "var/lib/homelab-deploy");
  const { missing, left, problems } = new Installer({ stateDir, systemRoot }).install(
    readManifest(values.manifest),
    false,
  );
  for (const path of left)
    print(
      `warning: ${path} is no longer a secret's path, and stays because something else has changed it.`,
      process.stderr,
    );
  if (missing.length > 0) {
    const lack = `This host lacks these secrets: ${missing.join(", ")}. hd-deploy secrets push sends them.`;
    if (values["allow-missing"]) print(`warning: ${lack}`, process.stderr);
    else problems.push(lack);
  }
  if (problems.length > 0) throw new Problem(problems.join("\n"));
  return EXIT.ok;
}
