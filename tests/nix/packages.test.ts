import { expect, test } from "bun:test";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { toNix } from "../lab/nix.ts";
import { installTool } from "../lab/npm-tool.ts";
import { binary, Process, REPOSITORY, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";

const reason = process.env.IN_NIX_SHELL && "it downloads packages, and `nix flake check` builds the real thing";
const BINARIES = ["hd-deploy", "hd-listener", "hd-mcp"];
const HAS_SMALL_BUILD = Bun.semver.satisfies(Bun.version, ">=1.5.0");
/** Bun 1.5.0 by itself has 160 MB, and so has a small build that could not be shrunk. */
const MAX_BYTES = 95e6;

async function oldestBun() {
  const cwd = await installTool("oldest", "bun@1.4.2");
  const found = [...new Bun.Glob("@oven/bun-*/bin/bun").scanSync({ cwd, absolute: true })];
  return found.find((path) => !path.includes("musl"));
}

/** Builds Nix expressions in which `pkgs` has that Bun, and `listenerWith` replaces arguments of the listener's package. */
async function nixWith(lab: Sandbox, bunPath: string) {
  const system = `${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux`;
  const version = await run([bunPath, "--version"]);
  const options = { cwd: REPOSITORY, env: { ...process.env, ...lab.env } };
  const prelude = `let
    pkgs = import ./tests/nix/stand-in-pkgs.nix ${toNix({ bunPath, version, path: lab.env.PATH, system })};
    packages = import ./nix/packages pkgs;
    listenerWith = more: pkgs.callPackage ./nix/packages/binary.nix ({
      app = "listener"; description = ""; nodeModules = pkgs.callPackage ./nix/packages/node-modules.nix { };
    } // more);
    changing = change: { stdenvNoCC = pkgs.stdenvNoCC // { mkDerivation = old: pkgs.stdenvNoCC.mkDerivation (old // change old); }; };
  in`;
  return {
    build: (expression: string) =>
      new Process(["nix-build", "--no-out-link", "--expr", `${prelude} ${expression}`], options).exited,
    requisites: async (out: string) => (await run(["nix-store", "--query", "--requisites", out], options)).split("\n"),
  };
}

describeUnless(reason, "the derivations, built by real Nix with a patched Bun and without nixpkgs", () => {
  for (const [name, findBun, kind] of [
    ["this Bun", () => process.execPath, HAS_SMALL_BUILD ? "small" : "bytecode"],
    ["Bun 1.4.2", oldestBun, "bytecode"],
  ]) {
    test.skipIf(findBun === oldestBun && !Bun.which("npm"))(
      `with ${name}, the dependencies match their hash and each package is one working binary of the ${kind} build`,
      async () => {
        await using lab = new Sandbox();
        const { build, requisites } = await nixWith(lab, await findBun());
        const all = await build("packages.homelab-deploy");
        const fresh = /got: +(sha256\S+)/.exec(all.stderr)?.[1];
        if (fresh) throw new Error(`The hash in nix/packages/node-modules.nix is stale. It should be ${fresh}`);
        expect(all.code, all.stderr).toBe(0);
        const bin = join(all.stdout.trim(), "bin");
        expect(readdirSync(bin).sort()).toEqual(BINARIES);

        const glibc = (await build("pkgs.glibc")).stdout.trim();
        for (const program of BINARIES) {
          expect(all.stderr.match(new RegExp(`(?<=${program} is compiled as the )\\w+`, "g"))).toEqual([kind]);
          const out = (await build(`packages.${program}`)).stdout.trim();
          expect(readdirSync(join(out, "bin"))).toEqual([program]);
          expect(statSync(join(out, "bin", program)).size).toBeLessThan(MAX_BYTES);
          expect(await Bun.file(join(out, `share/zsh/site-functions/_${program}`)).text()).toStartWith(
            `#compdef ${program}`,
          );
          expect(await requisites(out)).toEqual([glibc, out]);
        }

        await using fleet = await Lab.start({ web1: { program: join(bin, "hd-listener") } });
        await fleet.repo.commit({ note: "by the packages" });
        await run([join(bin, "hd-deploy"), "deploy.test.web1"], { env: fleet.clientEnv });
        expect(fleet.hosts.web1.notes.running).toBe("by the packages");
      },
      600_000,
    );
  }

  test("the install check refuses plain Bun, and a binary whose interpreter is outside the store", async () => {
    await using lab = new Sandbox();
    const { build } = await nixWith(lab, process.execPath);
    const installing = (file: string) =>
      build(`listenerWith (changing (_: {
        buildPhase = ""; installPhase = "install -D ${file} $out/bin/hd-listener; echo installed";
      }) // { nodeModules = pkgs.bun; })`);

    expect((await installing(`\${pkgs.bun}/bin/bun`)).stderr).toMatch(
      /installed\s+error: (builder for .* failed|Cannot build)/,
    );

    // It runs on this machine, so only its interpreter is wrong with it.
    expect(await run([binary("hd-listener"), "--version"])).toStartWith("hd-listener ");
    const foreign = await installing(binary("hd-listener"));
    expect(foreign.code).not.toBe(0);
    expect(foreign.stderr).toMatch(/installed\s+The interpreter of \S+ is outside the Nix store/);
  });

  test.skipIf(!HAS_SMALL_BUILD)(
    "a small build that fails the install check gives way to bytecode",
    async () => {
      await using lab = new Sandbox();
      const { build } = await nixWith(lab, process.execPath);
      const spoilSmallBuild = `bun() { command bun "$@" && if [ $HD_BUILD = small ]; then strip dist/hd-listener; fi; }`;
      const built = await build(
        `listenerWith (changing (old: { buildPhase = ''${spoilSmallBuild}\n'' + old.buildPhase; }))`,
      );
      expect(built.code, built.stderr).toBe(0);
      expect(built.stderr).toMatch(/as the small build.*does not work.*as the bytecode build/s);
      expect(await run([join(built.stdout.trim(), "bin/hd-listener"), "--version"])).toStartWith("hd-listener ");
    },
    600_000,
  );
});

test("no lock file or Nix file names a package registry", async () => {
  for (const file of ["bun.lock", "nix/packages/node-modules.nix"])
    expect(await Bun.file(join(REPOSITORY, file)).text()).not.toMatch(/https?:\/\//);
});
