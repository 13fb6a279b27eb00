import { expect, test } from "bun:test";
import { readFileSync, rmSync, statSync, utimesSync } from "node:fs";
import { Process, REPOSITORY, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";

// Stands in for the compiler, which takes seconds for even one line.
const COMPILER = `
export const FLAGS = [];
export async function compile(entry, outfile) {
  const { outputs } = await Bun.build({ entrypoints: [entry] });
  await Bun.write(outfile, await outputs[0].text());
}
`;

test("the build skips a binary only while it and all that it is made from are the same", async () => {
  await using lab = new Sandbox();
  for (const file of ["apps/build.ts", "apps/fingerprint.ts"]) lab.write(file, readFileSync(`${REPOSITORY}/${file}`));
  lab.write("apps/compile.ts", COMPILER);
  const main = (word) =>
    lab.write("apps/deploy/src/main.ts", `import dependency from "dependency"; console.log("${word}", dependency);`);
  const dependency = (word) => lab.write("node_modules/dependency/index.js", `export default "${word}";`);
  const options = { cwd: lab.dir, env: lab.env };
  const build = () => new Process([process.execPath, "apps/build.ts", "deploy"], options).exited;
  const outcome = async () =>
    `${(await build()).stderr.trim()}: ${await run([process.execPath, "dist/hd-deploy"], options)}`;

  const source = main("one");
  dependency("old");
  expect(await outcome()).toBe("Built dist/hd-deploy: one old");
  lab.write("apps/mcp/src/main.ts", "// Another app.");
  expect(await outcome()).toBe("dist/hd-deploy is up to date: one old");

  const { atime, mtime } = statSync(source);
  utimesSync(main("two"), atime, mtime);
  expect(await outcome()).toBe("Built dist/hd-deploy: two old");
  for (const change of [
    () => dependency("new"),
    () => lab.write("packages/types/src/index.ts", "export type Unbundled = string;"),
    () => lab.write("dist/hd-deploy", 'console.log("replaced");'),
    () => rmSync(lab.path("dist/hd-deploy")),
  ]) {
    change();
    expect(await outcome(), String(change)).toBe("Built dist/hd-deploy: two new");
  }

  main('"');
  expect([(await build()).code, (await build()).code]).toEqual([1, 1]);
});
