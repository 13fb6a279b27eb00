const ALWAYS = [
  "--compile",
  "--minify",
  // Bytecode in the default format gives a binary that does not start.
  "--format=esm",
  // Otherwise a binary reads .env and runs bunfig.toml preloads from wherever it is started.
  "--no-compile-autoload-dotenv",
  "--no-compile-autoload-bunfig",
];

/** Splitting keeps the code that an idle listener never loads out of its memory. */
const BUILDS = { small: ["--aot", "--trim"], bytecode: ["--bytecode", "--splitting"] };

/** The small build is experimental, so it is the default only where all tests have passed with it. */
const TESTED = Bun.version === "1.5.0" && process.platform === "linux" && process.arch === "x64";

/** HD_BUILD chooses the build, and HD_BUN_RUNTIME names another copy of this Bun to put into the binary. */
const { HD_BUILD, HD_BUN_RUNTIME } = process.env;
const BUILD = chooseBuild(HD_BUILD || (TESTED ? "small" : "bytecode"));
export const FLAGS = [
  ...ALWAYS,
  ...BUILDS[BUILD],
  ...(HD_BUN_RUNTIME ? [`--compile-executable-path=${HD_BUN_RUNTIME}`] : []),
];

/** Compiles a program into one file that needs neither Node nor Bun. */
export async function compile(entry: string, outfile: string, cwd: string = `${import.meta.dir}/..`): Promise<void> {
  const argv = [process.execPath, "build", ...FLAGS, `--outfile=${outfile}`, entry];
  const build = Bun.spawn(argv, { cwd, stdout: "ignore", stderr: "pipe" });
  const said = await new Response(build.stderr).text();
  if ((await build.exited) !== 0) throw new Error(`${entry} does not compile:\n${said}`);
}

function chooseBuild(wanted: string): keyof typeof BUILDS {
  if (wanted === "bytecode") return wanted;
  if (wanted !== "small") throw new Error(`HD_BUILD is "${wanted}". Choose small or bytecode.`);
  // A Bun that lacks these flags ignores them, and writes a binary that is slower than either build.
  const help = Bun.spawnSync([process.execPath, "build", "--help"]).stdout.toString();
  if (BUILDS.small.every((flag) => help.includes(`${flag} `))) return wanted;
  throw new Error(`Bun ${Bun.version} has no ${BUILDS.small.join(" ")}. Set HD_BUILD=bytecode.`);
}
