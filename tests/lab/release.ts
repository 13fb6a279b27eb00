import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { compile } from "../../apps/compile.ts";
import { REPOSITORY, run } from "./processes.ts";

/** The first release: the last without a journal. */
export const RELEASE = "741a4a3";

const inHistory = Bun.spawnSync(["git", "cat-file", "-e", `${RELEASE}^{commit}`], { cwd: REPOSITORY }).success;
export const NO_RELEASE = !inHistory && `commit ${RELEASE} is not in this clone's history: git fetch --unshallow`;

/** Builds the release from git history, once, and returns its tree, with the binaries in dist/. */
export async function buildRelease() {
  const tree = join(REPOSITORY, ".tools", `release-${RELEASE}-bun-${Bun.version}`);
  if (existsSync(tree)) return tree;
  mkdirSync(join(REPOSITORY, ".tools"), { recursive: true });
  const staged = mkdtempSync(`${tree}.`);
  const unpack = 'git archive "$1" apps packages package.json tsconfig.json | tar -x --exclude="*.test.ts" -C "$2"';
  await run(["sh", "-ec", unpack, "sh", RELEASE, staged], { cwd: REPOSITORY });
  // Its own packages, and today's libraries.
  mkdirSync(join(staged, "node_modules/@homelab-deploy"), { recursive: true });
  for (const name of readdirSync(join(staged, "packages")))
    symlinkSync(`../../packages/${name}`, join(staged, "node_modules/@homelab-deploy", name));
  for (const app of ["listener", "deploy", "mcp"]) {
    const flags = ["--compile", "--format=esm", "--no-compile-autoload-dotenv", "--no-compile-autoload-bunfig"];
    await run([process.execPath, "build", ...flags, `--outfile=dist/hd-${app}`, `apps/${app}/src/main.ts`], {
      cwd: staged,
    });
  }
  try {
    renameSync(staged, tree);
  } catch {
    // Another test file was quicker.
    rmSync(staged, { recursive: true });
  }
  return tree;
}

/** The release's listener, compiled as today's is, for a comparison of the two. */
export async function compileReleaseListener(outfile: string) {
  await compile("apps/listener/src/main.ts", outfile, await buildRelease());
}
