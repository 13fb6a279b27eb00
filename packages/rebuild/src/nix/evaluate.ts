// A build in two steps, without nixos-rebuild, so that an evaluation need not be repeated.
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Fault, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { Command } from "../process/run.ts";
import { textOf } from "../system/files.ts";
import { realPath } from "../system/system.ts";
import { type Control, type Reporting, runEvaluating, runExplained } from "./run-command.ts";

export const Evaluation = v.object({
  derivation: v.string(),
  /** The hostname that the configuration gives itself, if it does. */
  hostname: v.nullable(v.string()),
  /** Where it does not, the flake's other configurations. */
  others: v.array(v.string()),
});
export type Evaluation = v.InferOutput<typeof Evaluation>;

export async function evaluateSystem(
  flakeRef: string,
  attribute: string,
  control: Control,
  reporting: Reporting,
): Promise<Evaluation> {
  const file = join(reporting.workDir, "evaluation.json");
  rmSync(file, { force: true });
  const flags = ["--extra-experimental-features", "nix-command flakes", "--no-update-lock-file"];
  const what = [`${flakeRef}#nixosConfigurations`, "--apply", selectorOf(attribute), "--write-to", file];
  // Nix takes a fifth of a second to free its memory, which the build need not wait for.
  const isDone = (): boolean => isComplete(file);
  const argv: Command["argv"] = ["nix", "eval", ...flags, ...what];
  const { fault } = await runEvaluating("nix eval", argv, flakeRef, { ...control, isDone }, reporting);
  if (fault) throw fault;
  return v.parse(Evaluation, parseJson(readFileSync(file)));
}

function isComplete(file: string): boolean {
  const { success, output } = v.safeParse(Evaluation, parseJson(textOf(file)));
  return success && existsSync(output.derivation);
}

/** Builds a derivation, or takes a built path, with `link` as its garbage collector root, and returns its store path. */
export async function realise(
  derivation: string,
  link: string,
  control: Control,
  reporting: Reporting,
): Promise<string> {
  const argv: [string, ...string[]] = ["nix-store", "--realise", derivation, "--add-root", link];
  // nix-store ends by printing the link, which means nothing to whoever reads the log.
  const onLines = (lines: string[]): void => reporting.onLines(lines.filter((line) => line !== link));
  const { fault } = await runExplained("nix-store --realise", argv, "build", control, { ...reporting, onLines });
  const system = realPath(link);
  if (fault || !system) throw fault ?? new Fault("build_failed", `nix-store succeeded but left no ${link}.`);
  return system;
}

function selectorOf(attribute: string): string {
  const name = JSON.stringify(attribute).replaceAll("${", "\\${");
  return `all: let
    inherit (all.\${${name}} or (throw ("the flake does not provide attribute nixosConfigurations." + ${name}))) config;
    own = config.services.homelab-deploy.listener.hostname or config.networking.hostName or "";
  in builtins.unsafeDiscardStringContext (builtins.toJSON {
    derivation = config.system.build.toplevel.drvPath;
    hostname = if own == "" then null else own;
    others = if own == "" then builtins.attrNames (removeAttrs all [ ${name} ]) else [ ];
  })`;
}
