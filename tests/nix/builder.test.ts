import { expect, test } from "bun:test";
import { flags, readSettings } from "../../apps/listener/src/builder/settings.ts";
import { evalNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS_LIB, NO_NIXPKGS_LIB } from "./nixpkgs.ts";

const FLAGS = `import ${REPOSITORY}/nix/units/builder-flags.nix`;

/** `builder` gives the configuration of a machine that runs one, with these options. */
async function evaluate(expression: string) {
  await using lab = new Sandbox();
  return await evalNix(
    lab,
    `with import ${REPOSITORY}/tests/nix/stand-in-nixos.nix ${NIXPKGS_LIB};
    let
      least = { enable = true; natsUrl = "nats"; nkeyFile = "/run/secrets/builder"; flakeUrl = "git+https://h/a"; cacheUrl = "http://big:8472"; };
      builder = options: (system [ { services.homelab-deploy.builder = least // options; } ]).config;
    in ${expression}`,
  );
}

test("every flag of the builder has a module option", async () => {
  await using lab = new Sandbox();
  expect(Object.values(await evalNix(lab, FLAGS)).sort()).toEqual(Object.keys(flags).sort());
});

describeUnless(NO_NIXPKGS_LIB, "the builder's module", () => {
  test("its options give a command that the builder takes, with the secrets as credentials", async () => {
    const got = await evaluate(`let
      config = builder {
        copyTo = "file:///srv/cache?compression=xz"; stateDir = "/srv/state"; maxBuilds = 3; timeout = "2h";
        priorityHosts = [ "a" "b" ]; allowRefs = [ "main" ]; tlsCert = "/etc/cert"; tlsKey = "/run/secrets/tls";
      };
    in {
      inherit (config.systemd.services.homelab-deploy-builder) serviceConfig;
      inherit (config.systemd.tmpfiles) rules;
      undeclared = builtins.attrNames (removeAttrs (${FLAGS}) (builtins.attrNames config.services.homelab-deploy.builder));
      ports = map (options: (builder options).networking.firewall.allowedTCPPorts)
        [ { } { openFirewall = true; } { openFirewall = true; cacheAddress = "[::]:9000"; } ];
    }`);
    const { ExecStart, LoadCredential, ReadWritePaths } = got.serviceConfig;
    const [, , ...args] = ExecStart.split(" ").map((word) => JSON.parse(word));
    const credentials = "/run/credentials/homelab-deploy-builder.service";
    expect(readSettings(args, {})).toMatchObject({
      bus: { key: { file: `${credentials}/nkey-file` }, tls: { cert: "/etc/cert", key: `${credentials}/tls-key` } },
      cacheAddress: undefined,
      copyTo: "file:///srv/cache?compression=xz",
      stateDir: "/srv/state",
      maxBuilds: 3,
      timeoutMs: 7_200_000,
      priorityHosts: ["a", "b"],
      allowRefs: ["main"],
    });
    expect(LoadCredential).toEqual(["nkey-file:/run/secrets/builder", "tls-key:/run/secrets/tls"]);
    expect(ReadWritePaths).toEqual(['"/srv/state"', '"/srv/cache"']);
    const owner = "homelab-deploy-builder homelab-deploy-builder";
    expect(got.rules).toEqual([`d "/srv/state" 0700 ${owner} -`, `d "/srv/cache" 0755 ${owner} -`]);
    expect([got.undeclared, got.ports]).toEqual([[], [[], [8472], [9000]]]);
  });

  test("its assertions pass what works, and name what does not", async () => {
    const cases = {
      "": undefined,
      'cacheUrl = null; cacheAddress = "10.0.0.2:8472";': undefined,
      'copyTo = "ssh-ng://nix@cache";': undefined,
      'cacheAddress = null; environmentFile = "/run/secrets/env";': undefined,
      'nkeyFile = null; nkeyCommand = "pass builder";': undefined,
      "nkeyFile = null;": "exactly one of nkeyFile and nkeyCommand",
      [`nkeyFile = ${REPOSITORY}/LICENSE;`]: "nkeyFile would put a secret into the Nix store",
      "flakeUrl = null;": "flakeUrl is not set",
      'flakeUrl = "git+https://token@h/a";': "flakeUrl would put credentials",
      "cacheUrl = null;": "cacheUrl must say",
      'cacheUrl = null; cacheAddress = "8472";': "cacheUrl must say",
      'cacheUrl = null; copyTo = "s3://bucket";': "cacheUrl must say",
      'cacheUrl = "https://me:secret@big";': "cacheUrl must hold no credentials",
      "cacheAddress = null;": "has no cache",
      'cacheAddress = "0.0.0.0:80";': "from 1024",
      'cacheAddress = "0.0.0.0:8472"; copyTo = "s3://bucket";': "two caches",
      'copyTo = "https://me:secret@cache";': "copyTo would put credentials",
      'copyTo = "s3://bucket"; openFirewall = true;': "no port to open",
      'tlsCert = "/etc/cert";': "both tlsCert and tlsKey",
      'environment.PATH = "/bin";': "cannot set PATH",
    };
    const failed = await evaluate(
      `map (options: map (a: a.message) (lib.filter (a: !a.assertion) (builder options).assertions))
        [ ${Object.keys(cases)
          .map((options) => `{ ${options} }`)
          .join(" ")} ]`,
    );
    expect(failed).toEqual(Object.values(cases).map((said) => (said ? [expect.stringContaining(said)] : [])));
  });
});
