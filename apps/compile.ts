const ALWAYS = [
  "--compile",
  "--minify",
  // Bytecode in the default format gives a binary that does not start.
  "--format=esm",
  // Otherwise a binary reads .env and runs bunfig.toml preloads from wherever it is started.
  "--no-compile-autoload-dotenv",
  "--no-compile-autoload-bunfig",
];

/** These flags are experimental, so only the one Bun on which all tests have passed with them gets them. Nix patches its Bun. */
const PROVEN =
  Bun.version === "1.5.0" && process.platform === "linux" && process.arch === "x64" && !process.env.NIX_BUILD_TOP;
export const FLAGS = [...ALWAYS, ...(PROVEN ? ["--aot", "--trim"] : ["--bytecode"])];

/** Compiles a program into one file that needs neither Node nor Bun. */
export async function compile(entry: string, outfile: string): Promise<void> {
  const argv = [process.execPath, "build", ...FLAGS, `--outfile=${outfile}`, entry];
  const build = Bun.spawn(argv, { cwd: `${import.meta.dir}/..`, stdout: "ignore", stderr: "pipe" });
  const said = await new Response(build.stderr).text();
  if ((await build.exited) !== 0) throw new Error(`${entry} does not compile:\n${said}`);
}
