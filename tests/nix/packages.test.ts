import { expect, test } from "bun:test";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { toNix } from "../lab/nix.ts";
import { installTool } from "../lab/npm-tool.ts";
import { Process, REPOSITORY, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";

const reason = process.env.IN_NIX_SHELL && "it downloads packages, and `nix flake check` builds the real thing";
const BINARIES = ["hd-deploy", "hd-listener", "hd-mcp"];

async function oldestBun() {
  const cwd = await installTool("oldest", "bun@1.4.2");
  const found = [...new Bun.Glob("@oven/bun-*/bin/bun").scanSync({ cwd, absolute: true })];
  return found.find((path) => !path.includes("musl"));
}

describeUnless(reason, "the derivations, built by real Nix without nixpkgs", () => {
  for (const [name, findBun] of [
    ["this Bun", () => process.execPath],
    ["Bun 1.4.2", oldestBun],
  ]) {
    test.skipIf(findBun === oldestBun && !Bun.which("npm"))(
      `with ${name}, the dependencies match their hash and each package is one working binary`,
      async () => {
        await using lab = new Sandbox();
        const system = `${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux`;
        const bunPath = await findBun();
        const version = await run([bunPath, "--version"]);
        const pkgs = `import ./tests/nix/stand-in-pkgs.nix ${toNix({ bunPath, version, path: lab.env.PATH, system })}`;
        const options = { cwd: REPOSITORY, env: { ...process.env, ...lab.env } };
        const build = (expression) => new Process(["nix-build", "--no-out-link", "--expr", expression], options).exited;

        const all = await build(`(import ./nix/packages (${pkgs})).homelab-deploy`);
        const fresh = /got: +(sha256\S+)/.exec(all.stderr)?.[1];
        if (fresh) throw new Error(`The hash in nix/packages/node-modules.nix is stale. It should be ${fresh}`);
        expect(all.code, all.stderr).toBe(0);
        expect(readdirSync(join(all.stdout.trim(), "bin")).sort()).toEqual(BINARIES);

        for (const binary of BINARIES) {
          const out = (await build(`(import ./nix/packages (${pkgs})).${binary}`)).stdout.trim();
          expect(readdirSync(join(out, "bin"))).toEqual([binary]);
          expect(await Bun.file(join(out, `share/zsh/site-functions/_${binary}`)).text()).toStartWith(
            `#compdef ${binary}`,
          );
          expect(await run(["nix-store", "--query", "--requisites", out], options)).toBe(out);
        }

        const bareBun = `pkgs // { stdenvNoCC = pkgs.stdenvNoCC // { mkDerivation = attrs: pkgs.stdenvNoCC.mkDerivation (attrs // {
        buildPhase = ""; installPhase = "install -D \${pkgs.bun}/bin/bun $out/bin/hd-mcp; echo installed"; }); }; }`;
        const fake = await build(`let pkgs = ${pkgs}; in import ./nix/packages/binary.nix {
        inherit (${bareBun}) lib stdenvNoCC bun; nodeModules = pkgs.bun; app = "mcp"; description = ""; }`);
        expect(fake.stderr).toMatch(/installed\s+error: builder for .* failed/);
      },
      600_000,
    );
  }
});

test("no lock file or Nix file names a package registry", async () => {
  for (const file of ["bun.lock", "nix/packages/node-modules.nix"])
    expect(await Bun.file(join(REPOSITORY, file)).text()).not.toMatch(/https?:\/\//);
});
