// Compiles the apps named as arguments (all three by default) into dist/.
import { mkdirSync, renameSync } from "node:fs";
import { join } from "node:path";

const APPS = ["listener", "deploy", "mcp"];
const FLAGS = [
  "--compile",
  "--minify",
  "--bytecode",
  // Bytecode in the default format gives a binary that does not start.
  "--format=esm",
  // Otherwise a binary reads .env and runs bunfig.toml preloads from wherever it is started.
  "--no-compile-autoload-dotenv",
  "--no-compile-autoload-bunfig",
];

const root = join(import.meta.dir, "..");
const chosen = process.argv.length > 2 ? process.argv.slice(2) : APPS;
mkdirSync(join(root, "dist"), { recursive: true });

for (const app of chosen) {
  if (!APPS.includes(app)) throw new Error(`There is no app "${app}". Choose from ${APPS.join(", ")}.`);
  // Renaming into place leaves a running copy of the old binary whole.
  const staged = join(root, "dist", `.hd-${app}`);
  const build = Bun.spawnSync([process.execPath, "build", ...FLAGS, `--outfile=${staged}`, `apps/${app}/src/main.ts`], {
    cwd: root,
    stderr: "inherit",
  });
  if (!build.success) process.exit(1);
  renameSync(staged, join(root, "dist", `hd-${app}`));
  console.error(`Built dist/hd-${app}`);
}
