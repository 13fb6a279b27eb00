import { afterAll, beforeAll, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { connect, nkeyAuthenticator } from "@nats-io/transport-node";
import { SEED_FILE_ON_BUILDER } from "../../apps/deploy/src/setup/files/fleet-module.ts";
import { makeCertificates } from "../lab/certificates.ts";
import { hostFlags, InitSandbox } from "../lab/init.ts";
import { NatsServer } from "../lab/nats.ts";
import { evalNix } from "../lab/nix.ts";
import { Peer } from "../lab/peer.ts";
import { freePort, Process, REPOSITORY } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS, NIXPKGS_LIB, NO_NIXPKGS, NO_NIXPKGS_LIB } from "./nixpkgs.ts";

const EVALUATION_MS = 300_000;
const ODD = `\${builtins.abort "x"} \\" '' $\${y} é`;

describeUnless(NO_NIXPKGS_LIB, "what init writes for NixOS", () => {
  let lab: InitSandbox;
  let keys: Record<string, string>;
  let tls: Awaited<ReturnType<typeof makeCertificates>>;
  let port: number;

  beforeAll(async () => {
    lab = new InitSandbox();
    [tls, port] = await Promise.all([makeCertificates(lab), freePort()]);
    const labelled = { "1st": { tier: "test", role: "web", labels: { "a.b/c": ODD, if: "", priority: "low" } } };
    const caWithKey = lab.write("ca.pem", readFileSync(tls.key, "utf8") + readFileSync(tls.ca, "utf8"));
    ({ public_keys: keys } = await lab.init([
      ...hostFlags("web1:test", "ns1:prod:dns"),
      `--inventory=${lab.write("more.json", JSON.stringify(labelled))}`,
      `--host-key=ns1=${(await lab.sshKey("ns1")).pub}`,
      "--flake-url=github:lab/hosts",
      "--prefix=home",
      "--builder",
      `--nats-url=localhost:${port}`,
      `--tls-ca=${caWithKey}`,
      "--server-acme=nats.example.com",
    ]));
    lab.write("acme.nix", lab.read("nats-server.nix"));
    await lab.init([`--server-cert=${tls.cert}`, `--server-key=${tls.key}`]);
    // Nothing may be lost on a run without flags.
    await lab.init();
  });
  afterAll(() => lab[Symbol.asyncDispose]());

  const standIn = (expression) =>
    evalNix(
      lab,
      `with import ${REPOSITORY}/tests/nix/stand-in-nixos.nix ${NIXPKGS_LIB};
      let
        host = name: modules: system ([ ${lab.path("fleet/fleet.nix")} { networking.hostName = name; } ] ++ modules);
        set = options: { services.homelab-deploy.listener = options; };
        facts = options: { imports = [ flake.nixosModules.host ]; homelab.host = options; };
        listener = name: modules: removeAttrs (host name modules).config.services.homelab-deploy.listener [ "package" ];
        said = name: modules: with (host name modules).config;
          { failed = map (a: a.message) (lib.filter (a: !a.assertion) assertions); inherit warnings; };
      in ${expression}`,
    );

  test("each host takes its own entry, text survives, and lib.inventory gives hosts.json back", async () => {
    const got = await standIn(`{
      inventory = flake.lib.inventory (lib.genAttrs [ "web1" "ns1" "1st" ] (name: host name [ ]));
      web1 = listener "web1" [ ];
      ns1 = listener "other" [ (set { hostname = "ns1"; }) ];
      schedule = { inherit ((host "ns1" [ { services.homelab-deploy.schedules.a = { }; } ]).config.services.homelab-deploy.schedules.a) tlsCa discoverSubject; };
    }`);
    const written = Object.entries(JSON.parse(lab.read("hosts.json")));
    expect(got.inventory).toEqual(Object.fromEntries(written.map(([name, host]) => [name, { labels: {}, ...host }])));
    expect(got.inventory["1st"].labels["a.b/c"]).toBe(ODD);
    expect(got.web1.trustedKeys).toEqual({ admin: keys.admin, mcp: keys.mcp, webhook: keys.webhook });
    expect(got.ns1.trustedKeys).toEqual({ admin: keys.admin, webhook: keys.webhook });
    expect(lab.read("fleet.nix").split(keys.mcp)).toHaveLength(3);
    expect(readFileSync(got.web1.tlsCa, "utf8")).toBe(readFileSync(tls.ca, "utf8"));
    expect(got.schedule).toEqual({ tlsCa: got.web1.tlsCa, discoverSubject: "home.deploy.discover" });
    expect(lab.read("config.toml")).toContain(`tls_ca = "${lab.path("ca.pem")}"`);
  });

  test("ordinary options override it, and a host that it does not list or disagrees with says so", async () => {
    const got = await standIn(`{
      own = listener "web1" [ (set { nkeyCommand = "pass x"; natsUrl = lib.mkDefault "near"; trustedKeys.ci = "${keys.admin}"; }) ];
      moved = listener "web1" [ (set { tier = "prod"; }) ];
      fed = (host "1st" [ (facts { }) ]).config.homelab.host;
      quiet = [ (said "1st" [ (facts { }) ]) (said "ns1" [ (facts { role = "dns"; }) ]) (said "laptop" [ (set { enable = false; }) ]) ];
      unlisted = said "laptop" [ ];
      disagrees = said "web1" [ (facts { tier = "prod"; }) ];
      overridden = said "ns1" [ (set { role = "web"; }) ];
    }`);
    expect(got.own).toMatchObject({ nkeyFile: null, natsUrl: "near", trustedKeys: { ci: keys.admin, mcp: keys.mcp } });
    expect(got.moved.trustedKeys).toEqual({ admin: keys.admin, webhook: keys.webhook });
    expect(got.fed).toMatchObject({ tier: "test", role: "web", priority: "low" });
    expect(got.quiet).toEqual(Array(3).fill({ failed: [], warnings: [] }));
    expect(got.unlisted.failed).toEqual([expect.stringContaining("hd-deploy init --host laptop:TIER")]);
    expect(got.disagrees.failed).toEqual([
      expect.stringContaining('homelab.host.tier is "prod", but fleet.nix has "test"'),
    ]);
    expect(got.overridden).toEqual({ failed: [], warnings: [expect.stringContaining("--host ns1:prod:web")] });
  });

  test("hosts trust the builder, whose own machine builds by itself, serves prod first, and is no test host", async () => {
    const got = await standIn(`let
      builds = { services.homelab-deploy.builder = { enable = true; cacheUrl = "http://ns1:8472"; }; };
    in {
      keys = map (each: each.builderKeys) [ (listener "web1" [ ]) (listener "ns1" [ ]) (listener "ns1" [ builds ]) ];
      unit = (host "ns1" [ builds ]).config.systemd.services.homelab-deploy-builder.serviceConfig;
      quiet = [ (said "ns1" [ builds ]) (said "outsider" [ builds (set { enable = false; }) ]) ];
      inRotation = map (modules: (listener "ns1" (modules ++ [ { services.homelab-deploy.fleet.builderKeys = [ "${keys.admin}" ]; } ])).builderKeys)
        [ [ ] [ builds ] ];
      needsItself = said "ns1" [ builds (set { builderKeys = [ "${keys.builder}" ]; }) ];
      triggers = (host "ns1" [ builds ]).config.systemd.services.homelab-deploy-builder.restartTriggers;
      onTest = said "web1" [ builds ];
      keyless = said "ns1" [ builds { services.homelab-deploy.fleet.builderKeys = lib.mkForce [ ]; } ];
    }`);
    expect(got.keys).toEqual([[keys.builder], [keys.builder], []]);
    expect(got.unit.LoadCredential).toEqual([`nkey-file:${SEED_FILE_ON_BUILDER}`]);
    expect(got.unit.ExecStart.match(/--priority-host=\w+/g)).toEqual(["--priority-host=ns1"]);
    for (const flag of ["--discover-subject=home.deploy.discover", "--flake-url=github:lab/hosts", "--tls-ca=/"])
      expect(got.unit.ExecStart).toContain(`"${flag}`);
    expect(got.quiet).toEqual(Array(2).fill({ failed: [], warnings: [] }));
    expect(got.inRotation.map((each) => each.toSorted())).toEqual([[keys.admin, keys.builder].sort(), []]);
    expect(got.needsItself.warnings).toEqual([expect.stringContaining("no deploy could mend it")]);
    expect(got.triggers).toEqual([keys.builder]);
    expect(got.onTest.failed).toEqual([expect.stringContaining("web1 is a test host")]);
    expect(got.keyless.warnings).toEqual([expect.stringContaining("hd-deploy init --builder")]);
  });

  describeUnless(NO_NIXPKGS, "in whole NixOS systems", () => {
    let old: NatsServer;
    let got: Awaited<ReturnType<typeof evalNix>>;

    // One system at a time, and only one down to its derivation, because each takes seconds and much memory.
    beforeAll(async () => {
      old = new NatsServer(lab.path("old"), port, lab.env);
      const evaluate = (name, modules, expression) =>
        evalNix(
          lab,
          `let
            inherit (import ${REPOSITORY}/tests/nix/real-nixos.nix ${NIXPKGS}) lib nixos flakeIn;
            flake = flakeIn ${REPOSITORY};
            inherit (nixos "x86_64-linux" [ flake.nixosModules.default ${lab.path("fleet/fleet.nix")} { networking.hostName = "${name}"; } ${modules} ]) config;
            units = lib.genAttrs [ "homelab-deploy-listener" "nats" ] (name: config.systemd.units."\${name}.service".text);
          in ${expression}`,
        );
      const oldUser = `{ services.nats.settings = { host = "127.0.0.1"; authorization.users = [ { nkey = "${old.publicKeys.get("anything")}"; } ]; }; }`;
      const newerNixos = "{ options.services.nats.validateConfig = lib.mkOption { default = true; }; }";
      got = {
        ...(await evaluate(
          "ns1",
          `${lab.path("acme.nix")} flake.nixosModules.host {
            services.openssh.enable = true;
            security.acme = { acceptTerms = true; defaults.email = "admin@example.com"; certs."nats.example.com".listenHTTP = ":80"; };
          }`,
          "{ ns1 = units; inherit (config) warnings; inherit (config.system.build.toplevel) drvPath; }",
        )),
        ...(await evaluate(
          "web1",
          `${lab.path("fleet/nats-server.nix")} ${oldUser} ${newerNixos}`,
          "{ web1 = units; inherit (config.services.nats) validateConfig settings; ports = config.networking.firewall.allowedTCPPorts; }",
        )),
        ...(await evaluate(
          "ns1",
          `${oldUser} {
            services.nats = { enable = true; port = ${port}; settings = import ${lab.path("fleet/nats-users.nix")}; };
            services.openssh.hostKeys = [ { type = "ed25519"; path = "/persist/key"; } ];
          }`,
          "{ movedKey = config.services.homelab-deploy.listener.nkeyFile; usersOnly = config.services.nats.settings; }",
        )),
      };
    }, EVALUATION_MS);

    test("the listeners' units have the fleet's facts, and one with an SSH key starts after that is made", () => {
      const [ns1, web1] = [got.ns1["homelab-deploy-listener"], got.web1["homelab-deploy-listener"]];
      expect(got.drvPath).toMatch(/-nixos-system-ns1-.*\.drv$/);
      expect(got.warnings.filter((warning) => /homelab|fleet/.test(warning))).toEqual([]);
      for (const flag of [
        "--nkey-file=/etc/ssh/ssh_host_ed25519_key",
        "--tier=prod",
        "--role=dns",
        `--nats-url=tls://localhost:${port}`,
        "--flake-url=github:lab/hosts",
        "--deploy-subject=home.deploy.<tier>.all",
        `--trusted-key=${keys.admin}=admin`,
        `--builder-key=${keys.builder}`,
      ])
        expect(ns1).toContain(`"${flag}"`);
      expect(ns1).toMatch(/"--tls-ca=\S+-nats-ca\.pem"/);
      expect(ns1).not.toContain(keys.mcp);
      expect(ns1).toContain("\nAfter=network-online.target sshd-keygen.service sshd.service\n");
      expect(ns1).toContain("\nWants=network-online.target\n");
      expect(web1).toContain('"--nkey-file=/run/secrets/homelab-deploy.nkey"');
      expect(web1).toContain(`"--trusted-key=${keys.mcp}=mcp"`);
      expect(web1).not.toContain("sshd");
      expect(got.movedKey).toBe("/persist/key");
    });

    test("the server gets its certificate as a credential, which no build-time check looks for", () => {
      expect(got.ns1.nats).toContain("LoadCredential=key.pem:/var/lib/acme/nats.example.com/key.pem\n");
      expect(got.ns1.nats).toMatch(/^After=.*acme-nats\.example\.com\.service/m);
      expect(got.web1.nats).toContain(`LoadCredential=cert.pem:${tls.cert}\nLoadCredential=key.pem:${tls.key}\n`);
      expect(got).toMatchObject({ validateConfig: false, ports: [port] });
    });

    test("nats-server runs on either module's settings, with its old user and ours", async () => {
      lab.write("credentials/cert.pem", readFileSync(tls.cert));
      lab.write("credentials/key.pem", readFileSync(tls.key));
      for (const settings of [got.settings, got.usersOnly]) {
        const text = JSON.stringify({ ...settings, jetstream: undefined }, null, 1);
        const config = lab.write(
          "nats.conf",
          text.replaceAll("/run/credentials/nats.service", lab.path("credentials")),
        );
        const server = new Process(["nats-server", "-c", config], { env: lab.env });
        await server.prints("Server is ready");
        const denials = async (file) => {
          const authenticator = nkeyAuthenticator(Buffer.from(readFileSync(file, "utf8").trim()));
          const options = { servers: `localhost:${port}`, authenticator, tls: settings.tls && { caFile: tls.ca } };
          const peer = new Peer(await connect(options));
          const denied = [
            await peer.isDenied("publish", "home.deploy.test.all"),
            await peer.isDenied("publish", "home.deploy.prod.all"),
          ];
          await peer.nats.close();
          return denied;
        };
        expect(await denials(old.key("anything"))).toEqual([false, false]);
        expect(await denials(lab.path("fleet/keys/mcp.nkey"))).toEqual([false, true]);
        expect(server.stderr.includes("TLS required")).toBe(settings === got.settings);
        await server.stop();
      }
    });
  });
});
