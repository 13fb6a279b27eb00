import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";

const ROOT = join(import.meta.dir, "..");

/** Types shape the machine code, so a file counts even if nothing of it reaches the bundle. */
const SHARED = [
  "apps/build.ts",
  "apps/compile.ts",
  "packages",
  "bun.lock",
  "bunfig.toml",
  "package.json",
  "tsconfig.json",
];

/** Changes with whatever an app is compiled from, or with. It goes by contents, because timestamps can stay the same. */
export async function fingerprint(app: string, flags: string[]): Promise<string> {
  const sources = [`apps/${app}`, ...SHARED].flatMap(filesIn).filter((file) => !file.endsWith(".test.ts"));
  const variables = Object.entries(process.env).filter(([name]) => /^(BUN_|NODE_ENV$)/.test(name));
  const inputs = {
    compiler: [process.execPath, Bun.revision, flags, variables.sort()],
    sources: sources.sort().map((file) => [file, checksum(join(ROOT, file))]),
    bundle: await bundle(app),
  };
  return Bun.SHA256.hash(JSON.stringify(inputs), "hex");
}

export function checksum(file: string): string {
  return Bun.hash(readFileSync(file)).toString(16);
}

/** All the code that the app imports, wherever it lies, as in node_modules. */
async function bundle(app: string): Promise<string[]> {
  const entrypoints = [join(ROOT, `apps/${app}/src/main.ts`)];
  // The compiler reports the errors.
  const { outputs } = await Bun.build({ entrypoints, target: "bun", throw: false });
  return Promise.all(outputs.map((output) => output.text()));
}

function filesIn(path: string): string[] {
  if (!existsSync(join(ROOT, path))) return [];
  if (!statSync(join(ROOT, path)).isDirectory()) return [path];
  return readdirSync(join(ROOT, path))
    .filter((name) => name !== "node_modules")
    .flatMap((name) => filesIn(join(path, name)));
}
