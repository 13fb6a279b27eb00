import { expect, test } from "bun:test";
import { copyFileSync, cpSync, existsSync, mkdirSync, readdirSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { NO_NPM } from "../lab/npm-tool.ts";
import { binary, Process, REPOSITORY, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";

const BINARIES = ["hd-deploy", "hd-listener", "hd-mcp"];

// npm always packs at gzip's slowest level and has no setting for it. The level means nothing to an install.
const FAST_GZIP = `
const zlib = require("node:zlib");
const { Gzip } = zlib;
zlib.Gzip = function (options) {
  return new Gzip({ ...options, level: 1 });
};
`;

test("copied binaries run with no environment, and ignore a .env and a bunfig.toml beside them", async () => {
  await using lab = await Lab.start();
  const cwd = lab.path("some dir");
  lab.write("some dir/.env", "HOMELAB_DEPLOY_NATS_URL=from-dotenv\nHOMELAB_DEPLOY_HOSTNAME=from-dotenv\n");
  lab.write("some dir/bunfig.toml", 'preload = ["./preload.js"]\n');
  lab.write("some dir/preload.js", 'require("fs").writeFileSync("preloaded", "");\n');
  for (const name of BINARIES) {
    copyFileSync(binary(name), `${cwd}/${name}`);
    const args =
      name === "hd-deploy" ? ["hosts", "--config", "/dev/null"] : name === "hd-mcp" ? ["--config", "/dev/null"] : [];
    const done = await new Process([`${cwd}/${name}`, ...args], { cwd, env: {} }).exited;
    expect([done.code, done.stderr]).toEqual([2, expect.stringMatching(/--(nats-url|hostname) is missing/)]);
  }
  expect(existsSync(`${cwd}/preloaded`)).toBe(false);

  // The one variable keeps the lab's host out of the real user's sightings.
  const connection = [
    "--config",
    "/dev/null",
    "--nats-url",
    lab.nats.url,
    "--nkey-file",
    lab.nats.key("admin"),
    "--connect-timeout",
    "20",
    "--discover-timeout",
    "5",
  ];
  expect(
    await run([`${cwd}/hd-deploy`, "deploy.test.all", ...connection], { cwd, env: { XDG_STATE_HOME: cwd } }),
  ).toContain("1 completed");
});

describeUnless(NO_NPM, "npm installs the three commands", () => {
  test.each(["a packed tarball", "a git URL"])(
    "from %s",
    async (kind) => {
      await using lab = new Sandbox();
      // As on a machine without Bun.
      const PATH = process.env.PATH.split(":")
        .filter((dir) => !existsSync(`${dir}/bun`) || existsSync(`${dir}/npm`))
        .join(":");
      const env = {
        ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("npm_"))),
        PATH,
        TMPDIR: lab.env.TMPDIR,
        npm_config_cache: lab.path("cache"),
        NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ""} --require "${lab.write("fast-gzip.cjs", FAST_GZIP)}"`,
      };
      const [clone, project] = [lab.path("clone"), lab.path("project")];
      mkdirSync(clone);
      await run(
        [
          "sh",
          "-c",
          'git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$1"',
          "sh",
          clone,
        ],
        { cwd: REPOSITORY },
      );
      await run(["sh", "-c", "git init -q && git add -A && git commit -qm release"], { cwd: clone, env: lab.env });

      let source = `git+file://${clone}`;
      // The git URL shows a build from nothing, of the kind that compiles quicker. The tarball can use today's binaries.
      if (kind === "a git URL") env.HD_BUILD = "bytecode";
      else {
        cpSync(`${REPOSITORY}/dist`, `${clone}/dist`, { recursive: true });
        const withBun = { ...env, PATH: process.env.PATH };
        source = `${clone}/${(await run(["npm", "pack", "--silent"], { cwd: clone, env: withBun })).split("\n").at(-1)}`;
      }
      lab.write("project/package.json", "{}");
      await run(["npm", "install", source], { cwd: project, env });
      expect(readdirSync(`${project}/node_modules/.bin`).sort()).toEqual(BINARIES);
      for (const name of BINARIES)
        expect(await run([`${project}/node_modules/.bin/${name}`, "--version"], { env: {} })).toStartWith(`${name} `);
    },
    900_000,
  );
});
