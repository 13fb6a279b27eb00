import { expect, test } from "bun:test";
import { flags } from "../../apps/listener/src/flags.ts";
import { evalNix, toNix } from "../lab/nix.ts";
import { REPOSITORY, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS_LIB, NO_NIXPKGS_LIB } from "./nixpkgs.ts";

const LISTENER = `{ enable = true; natsUrl = "nats"; nkeyFile = lib.mkDefault "/run/secrets/nkey"; flakeUrl = lib.mkDefault "git+https://h/a"; }`;
const TRUSTS = `builderKeys = [ "U${"A".repeat(55)}" ];`;
const listener = (more = "") => `{ services.homelab-deploy.listener = lib.mkMerge [ ${LISTENER} { ${more} } ]; }`;

async function evaluate(expression) {
  await using lab = new Sandbox();
  return await evalNix(lab, `with import ${REPOSITORY}/tests/nix/stand-in-nixos.nix ${NIXPKGS_LIB}; ${expression}`);
}

test("every flag of the listener has a module option, and every Nix file parses", async () => {
  await using lab = new Sandbox();
  const table = await evalNix(lab, `import ${REPOSITORY}/nix/units/listener-flags.nix`);
  expect(Object.values(table).sort()).toEqual(Object.keys(flags).sort());
  const all = [...new Bun.Glob("{nix,tests}/**/*.nix").scanSync(REPOSITORY), "flake.nix"];
  // That one is a sample of a user's mistake.
  const files = all.filter((file) => file !== "tests/nix/mistakes/hosts/syntax.nix");
  await run(["nix-instantiate", "--parse", ...files], { cwd: REPOSITORY, env: lab.env });
});

test("the inventory lists the hosts that run a listener, and refuses a name used twice", async () => {
  await using lab = new Sandbox();
  const host = (listener) => ({ config: { services: { "homelab-deploy": { listener } } } });
  const facts = { tier: "prod", role: "dns", labels: { site: "home" } };
  const ns1 = host({ enable: true, hostname: "ns1", ...facts });
  const inventory = (hosts) => evalNix(lab, `import ${REPOSITORY}/nix/inventory.nix ${toNix(hosts)}`);
  expect(await inventory({ ns1, off: host({ enable: false }), laptop: { config: { services: {} } } })).toEqual({
    ns1: facts,
  });
  const optional = { config: { ...ns1.config, homelab: { host: { optional: true } } } };
  expect((await inventory({ optional })).ns1.optional).toBe(true);
  await expect(inventory({ ns1, twin: ns1 })).rejects.toThrow("two configurations");
});

describeUnless(NO_NIXPKGS_LIB, "with nixpkgs' lib", () => {
  test("a few lines give a unit with the tools, the host's variables and the defaults", async () => {
    const host = `{ networking.hostName = "ns1"; networking.proxy.envVars.https_proxy = "http://p/%41"; nix.envVars.NIX_X = "1"; }`;
    const unit = await evaluate(
      `(system [ ${host} ${listener('tier = "test"; after = [ "vault-key.service" ];')} ]).config.systemd.services.homelab-deploy-listener`,
    );
    expect(unit).toMatchObject({
      wantedBy: ["multi-user.target"],
      after: ["network-online.target", "vault-key.service"],
      environment: { HOME: "/root", https_proxy: "http://p/%%41", NIX_X: "1" },
      serviceConfig: { Restart: "always", RestartSec: 10 },
    });
    expect(unit.path).toEqual(
      expect.arrayContaining(["/pkgs/nixos-rebuild", "/pkgs/nix", "/pkgs/gitMinimal", "/pkgs/openssh"]),
    );
    expect(unit.serviceConfig.ExecStart).toStartWith('"/pkgs/hd-listener/bin/hd-listener" ');
    for (const word of ["--hostname=ns1", "--tier=test", "--timeout=600", "--deploy-subject=deploy.<tier>.all"]) {
      expect(unit.serviceConfig.ExecStart).toContain(`"${word}"`);
    }
    expect(unit.serviceConfig.ExecStart).not.toContain("--role");
    expect(await evaluate("(system [ ]).config.systemd.services")).toEqual({});
  });

  test("each option of the flag table is declared and described", async () => {
    const names = `builtins.attrNames (import ${REPOSITORY}/nix/units/listener-flags.nix)`;
    expect(
      await evaluate(
        `builtins.filter (name: !((system [ ]).options.services.homelab-deploy.listener ? \${name}.description)) (${names})`,
      ),
    ).toEqual([]);
  });

  test("homelab.host feeds the listener's defaults and the inventory; without it the tier must be set", async () => {
    const host = (facts, more) =>
      `system [ flake.nixosModules.host flake.nixosModules.homelab-deploy { homelab.host = { ${facts} }; } ${listener(more)} ]`;
    const a = host('role = "dns"; labels.site = "home";', 'hostname = "a"; labels.rack = "1";');
    const b = host('tier = "test"; priority = "low"; role = "web";', 'hostname = "b"; role = "db";');
    expect(await evaluate(`flake.lib.inventory { a = ${a}; b = ${b}; }`)).toEqual({
      a: { tier: "prod", role: "dns", labels: { priority: "high", site: "home", rack: "1" } },
      b: { tier: "test", role: "db", labels: { priority: "low" } },
    });
    await expect(evaluate(`(system [ ${listener()} ]).config.systemd.services`)).rejects.toThrow("listener.tier");
  });

  test.each([
    ["", undefined],
    ['flakeUrl = "git+ssh://git@h/a";', undefined],
    ['flakeUrl = null; environmentFile = "/run/secrets/env";', undefined],
    [`nkeyFile = ${REPOSITORY}/LICENSE;`, "nkeyFile would put a secret into the Nix store"],
    ['nkeyFile = builtins.toFile "key" "SU";', "nkeyFile would put a secret into the Nix store"],
    [`tlsCert = "/c"; tlsKey = ${REPOSITORY}/LICENSE;`, "tlsKey would put a secret"],
    ['flakeUrl = "git+https://token@h/a";', "would put credentials"],
    ['follow = "release/24.05"; followInterval = "1h";', undefined],
    ['follow = "refs/tags/v1";', "must be a branch's name"],
    ['follow = "a..b";', "must be a branch's name"],
    ['flakeUrl = "/etc/nixos";', "must be a git flake URL"],
    ['hostname = "a.b";', "hostname and role must be"],
    ['rebuildArgs = [ "--build-host" "big" ];', "nix.buildMachines"],
    ['rebuildArgs = [ "--profile-name=test" ];', "cannot choose a profile"],
    ['rebuildArgs = [ "--specialisation" ];', "name no specialisation"],
    ['activation = "direct"; rebuildArgs = [ "--install-bootloader" ];', "only activation"],
    [`${TRUSTS} buildFallback = true; rebuildArgs = [ "-L" ];`, undefined],
    [`${TRUSTS} activation = "nixos-rebuild";`, "need this host to evaluate"],
    [`${TRUSTS} rebuildArgs = [ "--impure" ];`, "need this host to evaluate"],
    [`${TRUSTS} rebuildArgs = [ "--install-bootloader" ];`, "need this host to evaluate"],
    ["buildFallback = true;", "is for a host with builderKeys"],
    ['rebuildArgs = [ "-p" "system" "--specialisation" "gpu" "--install-bootloader" ];', undefined],
  ])("assertions on { %s }", async (options, message) => {
    const failed = await evaluate(
      `map (a: a.message) (builtins.filter (a: !a.assertion) (system [ ${listener(`tier = "test"; ${options}`)} ]).config.assertions)`,
    );
    expect(failed).toEqual(message ? [expect.stringContaining(message)] : []);
  });

  test("the webhook, MCP and schedule units get their secrets as credentials, and are off by default", async () => {
    const services = `{ services.homelab-deploy = {
      webhook = { enable = true; nkeyFile = "/run/a"; secretFile = "/run/s"; hooks = [ { repository = "a/b"; branch = "main"; target = "x"; } ]; };
      mcp = { enable = true; nkeyFile = "/run/m"; httpAddress = lib.mkDefault "[::1]:80"; };
      schedules.nightly = { nkeyFile = "/run/a"; calendar = "daily"; target = "deploy.test.all"; options = { batch = "25%"; one-per-role = false; }; };
    }; }`;
    const config = (more) =>
      `(system [ ${listener('tier = "test";')} ${services} { services.homelab-deploy.mcp = { ${more} }; } ]).config`;
    const { services: units, timers } = await evaluate(`${config("")}.systemd`);
    expect(units["homelab-deploy-webhook"].serviceConfig).toMatchObject({
      DynamicUser: true,
      LoadCredential: ["nkey-file:/run/a", "secret-file:/run/s"],
    });
    expect(units["homelab-deploy-mcp"].serviceConfig.ExecStart).not.toContain("admin");
    expect(units["homelab-deploy-schedule-nightly"].serviceConfig.ExecStart).toContain(
      '"deploy" "deploy.test.all" "--batch=25%%" "--one-per-role=false"',
    );
    expect(timers["homelab-deploy-schedule-nightly"].timerConfig.OnCalendar).toBe("daily");
    const failures = (more) =>
      evaluate(`builtins.length (builtins.filter (a: !a.assertion) ${config(more)}.assertions)`);
    expect(
      await Promise.all(
        ["", 'httpAddress = "0.0.0.0:80";', 'adminNkeyFile = "/run/a";', `tokenFile = ${REPOSITORY}/LICENSE;`].map(
          failures,
        ),
      ),
    ).toEqual([0, 1, 1, 1]);
  });

  test("the flake has its packages and apps, and an overlay", async () => {
    const linux = ["default", "hd-deploy", "hd-listener", "hd-mcp", "homelab-deploy"];
    expect(await evaluate("lib.mapAttrs (_: builtins.attrNames) flake.packages")).toMatchObject({
      "x86_64-linux": linux,
      "aarch64-linux": linux,
      "aarch64-darwin": linux.filter((name) => name !== "hd-listener"),
    });
    expect(await evaluate("flake.apps.x86_64-linux.default.program")).toEndWith("/bin/hd-deploy");
    expect(
      await evaluate(
        '(lib.fix (lib.extends flake.overlays.default (_: pkgsFor "x86_64-linux"))).hd-listener.meta.platforms',
      ),
    ).toContain("aarch64-linux");
  });
});
