// Compiles the apps named as arguments (all three by default) into dist/, unless they are up to date.

import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { compile, FLAGS } from "./compile.ts";
import { checksum, fingerprint } from "./fingerprint.ts";

const APPS = ["listener", "deploy", "mcp"];

const dist = join(import.meta.dir, "../dist");
const chosen = process.argv.length > 2 ? process.argv.slice(2) : APPS;
mkdirSync(dist, { recursive: true });

for (const app of chosen) {
  if (!APPS.includes(app)) throw new Error(`There is no app "${app}". Choose from ${APPS.join(", ")}.`);
  await build(app);
}

async function build(app: string): Promise<void> {
  const binary = join(dist, `hd-${app}`);
  // The stamp names the inputs and the binary made from them, so it vouches for no other binary.
  const stamp = join(dist, `.hd-${app}.stamp`);
  const inputs = await fingerprint(app, FLAGS);
  if (existsSync(binary) && existsSync(stamp) && readFileSync(stamp, "utf8") === `${inputs} ${checksum(binary)}`) {
    console.error(`dist/hd-${app} is up to date`);
    return;
  }

  // Renaming into place leaves a running copy of the old binary whole. Two builds at once must not share the file.
  const staged = join(dist, `.staged-${process.pid}`, `hd-${app}`);
  try {
    await compile(`apps/${app}/src/main.ts`, staged);
    // After an edit during the compile, nobody knows which version the binary holds.
    const unchanged = inputs === (await fingerprint(app, FLAGS));
    writeFileSync(stamp, unchanged ? `${inputs} ${checksum(staged)}` : "");
    renameSync(staged, binary);
  } finally {
    rmSync(join(staged, ".."), { recursive: true, force: true });
  }
  console.error(`Built dist/hd-${app}`);
}
