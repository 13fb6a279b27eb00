import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { Inventory } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { readManifest } from "../../apps/listener/src/secrets/manifest.ts";
import { evalNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS, NO_NIXPKGS } from "./nixpkgs.ts";

const PRELUDE = `
  inherit (import ${REPOSITORY}/tests/nix/real-nixos.nix ${NIXPKGS}) lib nixos flakeIn;
  flake = flakeIn ${REPOSITORY};
  hostWith = more: nixos "x86_64-linux" [ flake.nixosModules.default more {
    networking.hostName = "ns1";
    users.users.app = { isSystemUser = true; group = "app"; };
    users.groups.app = { };
    services.homelab-deploy.listener = {
      enable = true; tier = "test"; natsUrl = "nats"; nkeyFile = "/run/nkey"; flakeUrl = "git+https://h/a";
    };
  } ];`;

describeUnless(NO_NIXPKGS, "secrets in a whole NixOS system", () => {
  test("the system has the manifest, the script and the unit, and only the inventory has the commands", async () => {
    await using lab = new Sandbox();
    const host = await evalNix(
      lab,
      `let ${PRELUDE}
        secrets = {
          db = { command = "pass show db"; owner = "app"; restartUnits = [ "app.service" ]; };
          "tls.key" = { command = [ "op" "read" "a b" ]; path = "/var/lib/app/key"; group = "app"; mode = "0440"; };
        };
        host = hostWith { services.homelab-deploy = { inherit secrets; listener.stateDir = "/srv/it's here"; }; };
        late = hostWith { services.homelab-deploy = { inherit secrets; }; systemd.sysusers.enable = true; };
        inherit (host) config;
      in {
        inherit (config.system.build.toplevel) drvPath;
        inherit (config.system.activationScripts) script;
        manifest = config.environment.etc."homelab-deploy/secrets.json".source;
        unit = config.systemd.units."homelab-deploy-secrets.service".text;
        inventory = flake.lib.inventory { inherit host; };
        late = [ (late.config.system.activationScripts ? homelab-deploy-secrets) (late.config.systemd.services ? homelab-deploy-secrets) ];
      }`,
    );
    expect(host.drvPath).toEndWith(".drv");
    expect(readManifest(host.manifest)).toEqual({
      db: {
        path: "/run/homelab-deploy/secrets/db",
        owner: "app",
        group: null,
        mode: "0400",
        restartUnits: ["app.service"],
      },
      "tls.key": { path: "/var/lib/app/key", owner: "root", group: "app", mode: "0440", restartUnits: [] },
    });
    expect(readFileSync(host.manifest, "utf8")).not.toContain("pass show");
    expect(v.parse(Inventory, host.inventory).ns1.secrets).toEqual({
      db: "pass show db",
      "tls.key": expect.stringMatching(/^'?op'? '?read'? 'a b'$/),
    });
    const install = host.script.indexOf(`'--manifest=${host.manifest}' '--state-dir=/srv/it'\\''s here'`);
    expect(install).toBeGreaterThan(host.script.indexOf("update-users-groups.pl"));
    expect(host.unit.split("\n")).toEqual(
      expect.arrayContaining([
        "Before=sysinit.target sysinit-reactivation.target",
        "DefaultDependencies=false",
        `RequiresMountsFor="/srv/it's here"`,
      ]),
    );
    expect(host.late).toEqual([false, true]);
  }, 300_000);

  test("each mistake in a declaration fails an assertion that names it", async () => {
    await using lab = new Sandbox();
    const failed = await evalNix(
      lab,
      `let ${PRELUDE}
        disk = { device = "/dev/vdb"; fsType = "ext4"; };
        fileSystems = { "/data" = disk; "/persist" = disk // { neededForBoot = true; }; "/nas" = disk // { fsType = "nfs"; }; "/run" = disk; };
        mount = where: { inherit where; what = "/persist\${where}"; };
        host = hostWith { inherit fileSystems;
        systemd.mounts = [ (mount "/var/lib") (mount "/srv") (mount "/off" // { enable = false; }) ];
        services.homelab-deploy.listener.stateDir = "/nas/state";
        services.homelab-deploy.secrets = lib.mapAttrs (_: more: { command = "true"; } // more) {
          fine = { owner = "1234"; };
          "a b" = { };
          blank.command = " ";
          dots.path = "/run/../etc/x";
          folder.path = "/run/f";
          group.group = "absent";
          inside.path = "/run/f/x";
          key.path = "/run/nkey";
          late.path = "/data/x";
          early.path = "/persist/x";
          initrd.path = "/var/lib/x";
          mounted.path = "/srv/x";
          off.path = "/off/x";
          owner.owner = "absent";
          relative.path = "run/x";
          store.path = "\${builtins.storeDir}/x";
        }; };
      in map (each: each.message) (lib.filter (each: !each.assertion) host.config.assertions)`,
    );
    expect(failed.map((message) => /(?<=secrets\.)(a b|\S+)|stateDir/.exec(message)[0])).toEqual([
      "a b",
      "blank.command",
      "dots.path",
      "folder.path",
      "group.group",
      "key.path",
      "late.path",
      "mounted.path",
      "owner.owner",
      "relative.path",
      "store.path",
      "stateDir",
    ]);
  }, 300_000);
});
