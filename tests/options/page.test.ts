import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { evalNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS_LIB, NO_NIXPKGS_LIB } from "../nix/nixpkgs.ts";
import { declaredOptions, optionsPage, PAGE } from "./page.ts";

test("docs/options.md is what `npm run docs:options` makes of the modules", async () => {
  expect(readFileSync(PAGE, "utf8")).toBe(optionsPage(await declaredOptions()));
});

test("a new group gets a section, with the options of its submodules at any depth", async () => {
  const page = optionsPage(
    await declaredOptions(`[ ({ lib, ... }: with lib; {
      options.services.homelab-deploy.pets = mkOption {
        description = "Pets by name.";
        type = types.attrsOf (types.submodule ({ name, ... }: {
          options.home = mkOption { type = types.str; default = "/pets/\${name}"; description = "Bed | basket."; };
          options.toys = mkOption {
            description = "Its toys.";
            type = types.listOf (types.submodule { options.size = mkOption { type = types.int; description = "In cm."; }; });
          };
        }));
      };
    }) ]`),
  );
  expect(page).toContain("## `services.homelab-deploy.pets`\n\nPets by name.\n");
  expect(page).toContain('| `<name>.home` | string | `"/pets/<name>"` | Bed \\| basket. |');
  expect(page).toContain("| `<name>.toys.*.size` | integer | required | In cm. |");
});

describeUnless(NO_NIXPKGS_LIB, "with nixpkgs' own lib", () => {
  test("the module system finds the same options, descriptions and required ones", async () => {
    await using sandbox = new Sandbox();
    const real = await evalNix(
      sandbox,
      `with import ${REPOSITORY}/tests/nix/stand-in-nixos.nix ${NIXPKGS_LIB};
      let
        docs = lib.optionAttrSetToDocList { inherit ((system [ flake.nixosModules.host ]).options) services homelab; };
        shown = lib.filter (option: option.visible && !option.internal) docs;
      in map (option: [ option.name option.description (option ? default) ]) shown`,
    );
    const ours = (await declaredOptions()).map((option) => [option.name, option.description, option.default !== null]);
    // There, homelab.host gives the listener's tier a default.
    const others = (rows) => rows.filter(([name]) => name !== "services.homelab-deploy.listener.tier").sort();
    expect(others(ours)).toEqual(others(real));
  });
});
