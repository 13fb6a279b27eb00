import { afterAll, beforeAll, expect, test } from "bun:test";
import { cpSync, mkdirSync, readFileSync } from "node:fs";
import { hostFlags, InitSandbox } from "../lab/init.ts";
import { REPOSITORY, run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { NO_NIXPKGS } from "./nixpkgs.ts";
import { copyOurFlake, evalHost, HARDWARE } from "./template.ts";

let lab: InitSandbox;

beforeAll(async () => {
  lab = new InitSandbox();
  mkdirSync(lab.path("mine"));
  const ours = copyOurFlake(lab.path("homelab-deploy"));
  await run(["nix", "flake", "init", "--offline", "-t", `path:${ours}`], { cwd: lab.path("mine"), env: lab.env });
});
afterAll(() => lab[Symbol.asyncDispose]());

test("nix flake init -t writes the template, and needs no nixpkgs for that", () => {
  expect(readFileSync(lab.path("mine/flake.nix"), "utf8")).toBe(
    readFileSync(`${REPOSITORY}/nix/template/flake.nix`, "utf8"),
  );
});

describeUnless(NO_NIXPKGS, "the template in whole NixOS systems", () => {
  test("with what init writes, both hosts run a listener and only ns1 runs NATS", async () => {
    await lab.init([...hostFlags("ns1:prod:dns", "web1:test"), "--nats-url=ns1", "--flake-url=github:lab/hosts"]);
    for (const name of ["fleet.nix", "nats-server.nix"]) cpSync(lab.path(`fleet/${name}`), lab.path(`mine/${name}`));
    for (const [host, tier] of Object.entries({ ns1: "prod", web1: "test" })) {
      lab.write(`mine/hosts/${host}/configuration.nix`, HARDWARE);
      const got = await evalHost(
        lab,
        lab.path("mine"),
        host,
        `{
          inherit (config.system.build.toplevel) drvPath;
          listener = config.systemd.services.homelab-deploy-listener.serviceConfig.ExecStart;
          nats = config.services.nats.enable;
        }`,
      );
      expect(got.drvPath).toContain(`-nixos-system-${host}-`);
      for (const flag of [`--hostname=${host}`, `--tier=${tier}`]) expect(got.listener).toContain(`"${flag}"`);
      expect(got.nats).toBe(host === "ns1");
    }
  }, 300_000);
});
