// Compiles the apps named as arguments (all three by default) into dist/.

import { mkdirSync, renameSync } from "node:fs";
import { join } from "node:path";
import { compile } from "./compile.ts";

const APPS = ["listener", "deploy", "mcp"];

const root = join(import.meta.dir, "..");
const chosen = process.argv.length > 2 ? process.argv.slice(2) : APPS;
mkdirSync(join(root, "dist"), { recursive: true });

for (const app of chosen) {
  if (!APPS.includes(app)) throw new Error(`There is no app "${app}". Choose from ${APPS.join(", ")}.`);
  // Renaming into place leaves a running copy of the old binary whole.
  const staged = join(root, "dist", `.hd-${app}`);
  await compile(`apps/${app}/src/main.ts`, staged);
  renameSync(staged, join(root, "dist", `hd-${app}`));
  console.error(`Built dist/hd-${app}`);
}
