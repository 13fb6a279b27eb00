import { beforeAll, expect, test } from "bun:test";
import { evalNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS, NO_NIXPKGS } from "./nixpkgs.ts";

const EVALUATION_MS = 300_000;

const LISTENER = `{
  networking.hostName = "ns1";
  homelab.host = { tier = "test"; role = "dns"; };
  services.homelab-deploy.listener = {
    enable = true;
    natsUrl = "nats://nats.example.com";
    nkeyFile = lib.mkDefault "/run/secrets/nkey";
    flakeUrl = "git+https://git.example.com/lab/hosts";
  };
}`;

const EVERYTHING = `{
  networking.proxy.default = "http://proxy.example.com/%41";
  services.homelab-deploy = {
    listener = { stateDir = "/srv/deploy state"; after = [ "key.service" ]; preDeployHook = "echo $HOME\\ntrue"; };
    webhook = {
      enable = true;
      nkeyFile = "/run/secrets/admin";
      secretFile = "/run/secrets/hook";
      hooks = [ { repository = "lab/hosts"; branch = "main"; target = "deploy.test.all"; } ];
    };
    builder = { enable = true; nkeyFile = "/run/secrets/builder"; cacheUrl = "http://ns1:8472"; openFirewall = true; };
    mcp = { enable = true; nkeyFile = "/run/secrets/mcp"; settings.branch = "main"; };
    schedules.nightly = { nkeyFile = "/run/secrets/admin"; calendar = "Sun 04:00"; target = "deploy.test.all"; options.batch = "25%"; };
  };
}`;

/** Evaluates an expression that sees the `config` and `options` of a machine with our modules and the given ones. */
async function evaluate(modules: string[], expression: string) {
  await using lab = new Sandbox();
  return await evalNix(
    lab,
    `let
      inherit (import ${REPOSITORY}/tests/nix/real-nixos.nix ${NIXPKGS}) lib nixos flakeIn;
      flake = flakeIn ${REPOSITORY};
      host = nixos "x86_64-linux" [ flake.nixosModules.default flake.nixosModules.host ${modules.join(" ")} ];
      inherit (host) config options;
    in ${expression}`,
  );
}

describeUnless(NO_NIXPKGS, "in a whole NixOS system", () => {
  let host: Awaited<ReturnType<typeof evaluate>>;
  const unit = (name: string): string[] => host.units[`homelab-deploy-${name}`].split("\n");
  const setting = (name: string, start: string) => unit(name).find((line) => line.startsWith(start));

  // One evaluation for all, because each takes several seconds.
  beforeAll(async () => {
    host = await evaluate(
      [LISTENER, EVERYTHING],
      `{
        inherit (config) warnings;
        inherit (config.system.build.toplevel) drvPath;
        inherit (config.systemd.tmpfiles) rules;
        units = lib.mapAttrs (_: unit: unit.text) (lib.filterAttrs (name: _: lib.hasPrefix "homelab-deploy-" name) config.systemd.units);
        builder = {
          user = { inherit (config.users.users.homelab-deploy-builder) isSystemUser home; };
          nix = { inherit (config.nix.settings) extra-allowed-users trusted-users; };
          ports = config.networking.firewall.allowedTCPPorts;
        };
        inventory = flake.lib.inventory { inherit host; };
        manual = map (option: { inherit (option) name description; default = option.default or null; })
          (lib.filter (option: !option.internal) (lib.optionAttrSetToDocList { inherit (options) homelab; inherit (options.services) homelab-deploy; }));
      }`,
    );
  }, EVALUATION_MS);

  test("a host with every service evaluates to a derivation, with no warning about us", () => {
    expect(host.drvPath).toMatch(/-nixos-system-ns1-.*\.drv$/);
    expect(host.warnings.filter((warning) => warning.includes("homelab"))).toEqual([]);
    expect(Object.keys(host.units)).toEqual(
      [
        "builder.service",
        "listener.service",
        "mcp.service",
        "schedule-nightly.service",
        "schedule-nightly.timer",
        "webhook.service",
      ].map((name) => `homelab-deploy-${name}`),
    );
    expect(host.inventory).toMatchObject({ ns1: { tier: "test", role: "dns" } });
  });

  test("the listener's unit has its flags, its tools and the host's variables, and is restarted in one step", () => {
    expect(unit("listener.service")).toEqual(
      expect.arrayContaining([
        "After=network-online.target key.service",
        "WantedBy=multi-user.target",
        "X-StopIfChanged=false",
        "Restart=always",
        "StartLimitIntervalSec=0",
        'ReadWritePaths="/srv/deploy state"',
        'Environment="HOME=/root"',
        'Environment="https_proxy=http://proxy.example.com/%%41"',
      ]),
    );
    const command = setting("listener.service", "ExecStart=");
    expect(command).toMatch(/^ExecStart="\/\S+-hd-listener-[\d.]+\/bin\/hd-listener" /);
    for (const flag of ["--hostname=ns1", "--tier=test", "--role=dns", "--pre-deploy-hook=echo $$HOME\\ntrue"])
      expect(command).toContain(`"${flag}"`);
    const path = setting("listener.service", 'Environment="PATH=');
    for (const tool of ["nixos-rebuild", "nix", "git", "openssh", "systemd", "coreutils", "gnutar", "gzip", "xz"])
      expect(path).toMatch(new RegExp(`/\\w{32}-${tool}(-[^/]+)?/bin:`));
    expect(path).toContain(":/run/current-system/sw/bin:");
    expect(host.rules).toContain('d "/srv/deploy state" 0700 root root -');
  });

  test.each([
    [
      "webhook",
      /hd-deploy" "serve" "--config=\S+-webhook\.toml"/,
      ["nkey-file:/run/secrets/admin", "secret-file:/run/secrets/hook"],
    ],
    ["mcp", /hd-mcp" "--transport=http" "--config=\S+-mcp\.toml"/, ["nkey-file:/run/secrets/mcp"]],
    ["schedule-nightly", /hd-deploy" "deploy" "deploy.test.all" "--batch=25%%"/, ["nkey-file:/run/secrets/admin"]],
  ])("the %s unit runs with no privilege, and gets its secrets as credentials", (name, command, credentials) => {
    const lines = unit(`${name}.service`);
    expect(setting(`${name}.service`, "ExecStart=")).toMatch(command);
    expect(lines).toEqual(expect.arrayContaining(["DynamicUser=true", "CapabilityBoundingSet="]));
    expect(lines.filter((line) => line.startsWith("LoadCredential="))).toEqual(
      credentials.map((credential) => `LoadCredential=${credential}`),
    );
  });

  test("the builder runs as a user of its own, whom the Nix daemon allows and does not trust", () => {
    expect(unit("builder.service")).toEqual(
      expect.arrayContaining([
        "User=homelab-deploy-builder",
        "CapabilityBoundingSet=",
        "LoadCredential=nkey-file:/run/secrets/builder",
        'Environment="NIX_REMOTE=daemon"',
        'Environment="https_proxy=http://proxy.example.com/%%41"',
      ]),
    );
    expect(setting("builder.service", "ExecStart=")).toMatch(/hd-listener" "builder" .*"--flake-url=git\+https:/);
    for (const tool of ["nix", "git", "openssh"])
      expect(setting("builder.service", 'Environment="PATH=')).toMatch(new RegExp(`/\\w{32}-${tool}(-[^/]+)?/bin:`));
    expect(host.builder).toEqual({
      user: { isSystemUser: true, home: "/var/lib/homelab-deploy-builder" },
      nix: { "extra-allowed-users": ["homelab-deploy-builder"], "trusted-users": ["root"] },
      ports: [8472],
    });
  });

  test("only its timer starts a schedule, and a switch leaves a running one alone", () => {
    expect(unit("schedule-nightly.timer")).toEqual(
      expect.arrayContaining(["OnCalendar=Sun 04:00", "WantedBy=timers.target"]),
    );
    expect(unit("schedule-nightly.service")).toContain("X-RestartIfChanged=false");
    expect(setting("schedule-nightly.service", "WantedBy=")).toBeUndefined();
  });

  test("every option can go into NixOS's manual", () => {
    expect(host.manual.map(({ name }) => name)).toContain("services.homelab-deploy.schedules.<name>.calendar");
    expect(host.manual.filter(({ description }) => !description)).toEqual([]);
  });

  test(
    "a failed assertion stops the evaluation with our message",
    async () => {
      const keyInStore = `{ services.homelab-deploy.listener.nkeyFile = ${REPOSITORY}/LICENSE; }`;
      await expect(evaluate([LISTENER, keyInStore], "config.system.build.toplevel.drvPath")).rejects.toThrow(
        /Failed assertions:\s+- services\.homelab-deploy\.listener\.nkeyFile would put a secret into the Nix store/,
      );
    },
    EVALUATION_MS,
  );
});
