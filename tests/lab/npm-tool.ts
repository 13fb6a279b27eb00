import { join } from "node:path";
import { REPOSITORY, run } from "./processes.ts";

/** Why a test that needs a tool from npm cannot run, if it cannot. */
export const NO_NPM =
  (process.env.IN_NIX_SHELL && "it downloads packages") || (!Bun.which("npm") && "npm is not installed");

/** Installs a tool that only one test needs, and returns its node_modules. */
export async function installTool(name: string, spec: string) {
  const prefix = join(REPOSITORY, ".tools", name);
  await run(["npm", "install", "--prefix", prefix, "--no-save", "--no-package-lock", "--ignore-scripts", spec]);
  return join(prefix, "node_modules");
}
