import { expect, test } from "bun:test";
import { copyFileSync, mkdirSync, rmSync, symlinkSync } from "node:fs";
import { toFlakeUrl } from "../../apps/deploy/src/setup/flake/url.ts";
import { hostFlags, InitSandbox } from "../lab/init.ts";
import { binary, Process, run } from "../lab/processes.ts";
import { buildRelease, NO_RELEASE } from "../lab/release.ts";
import { describeUnless } from "../lab/skip.ts";

test.each([
  ["git@git.example.com:lab/hosts.git", "git+ssh://git@git.example.com/lab/hosts.git"],
  ["me@nas:repos/hosts", "git+ssh://me@nas/~/repos/hosts"],
  ["me@nas:/srv/hosts", "git+ssh://me@nas/srv/hosts"],
  ["ssh://git:hunter2@nas:2222/hosts", "git+ssh://git@nas:2222/hosts"],
  ["https://hunter2@git.example.com/lab/my hosts", "git+https://git.example.com/lab/my%20hosts"],
  ["git+https://me:hunter@2@nas/hosts?private_token=hunter2&dir=nix", "git+https://nas/hosts?dir=nix"],
  ["git://nas/hosts.git", "git://nas/hosts.git"],
  ["github:lab/hosts", "github:lab/hosts"],
  ["git+file:///srv/hosts", "git+file:///srv/hosts"],
  ["https://me:hunter/2@nas/hosts", undefined],
  ["me:hunter2@nas:hosts", undefined],
  ["path:/etc/nixos", undefined],
  ["../hosts", undefined],
])("the remote %s is the flake URL %s", (remote, url) => {
  expect(toFlakeUrl(remote)?.url).toBe(url);
});

test("the flake and its branch come from the checkout, without credentials, and are remembered", async () => {
  await using lab = new InitSandbox();
  lab.write("checkout/nix/flake.nix", "{ }");
  const cwd = lab.path("checkout/nix");
  const script = `git init -q -b feature; git add -A; git commit -qm first
    git remote add origin https://me:hunter2@git.example.invalid/lab/hosts.git
    git update-ref refs/remotes/origin/main HEAD; git update-ref refs/remotes/origin/trunk HEAD`;
  await run(["sh", "-ec", script], { cwd: lab.path("checkout"), env: lab.env });
  const fresh = (args = []) => {
    rmSync(lab.path("fleet"), { recursive: true, force: true });
    return lab.init(["--host", "web1:test", ...args], { cwd });
  };
  const url = "git+https://git.example.invalid/lab/hosts.git?dir=nix";
  expect(await fresh()).toMatchObject({ flake_url: url, branch: "main" });
  expect(await fresh(["--flake-url", "github:other/flake"])).toMatchObject({ branch: null });
  await run(["git", "symbolic-ref", "refs/remotes/origin/HEAD", "refs/remotes/origin/trunk"], { cwd, env: lab.env });
  expect(JSON.stringify([await fresh(), lab.files])).not.toContain("hunter2");
  expect(lab.read("config.toml")).toContain('branch = "trunk"');
  expect(await lab.init()).toMatchObject({ flake_url: url, branch: "trunk" });

  await lab.init(["--flake-url", "github:lab/hosts", "--branch", "stable"]);
  expect(await lab.init([], { cwd })).toMatchObject({ flake_url: "github:lab/hosts", branch: "stable" });
});

test("the next steps never begin with a deploy to prod, and connection flags are kept until they are changed", async () => {
  await using lab = new InitSandbox();
  const prodOnly = await lab.spawnInit(["--host", "a:prod", "--nats-url", "nats.example.com:443", "--tls-first"]);
  expect(prodOnly.stdout).toContain("hd-deploy plan a");
  expect(prodOnly.stdout).not.toContain("hd-deploy deploy");
  expect(prodOnly.stdout).toContain("homelab-deploy.nixosModules.default ./fleet/fleet.nix");
  expect(prodOnly.stdout).toContain("two authorization blocks");
  expect(prodOnly.stderr).toContain("no flake URL yet");
  expect(lab.read("nats-server.nix")).not.toContain("443");

  expect((await lab.spawnInit(hostFlags("b:prod", "z:test"))).stdout).toContain("hd-deploy deploy z");
  expect(lab.read("config.toml") + lab.read("fleet.nix")).toMatch(/tls_first = true.*tlsFirst = true/s);
  await lab.init(["--tls-first=false"]);
  expect(lab.read("config.toml") + lab.read("fleet.nix")).toMatch(/tls_first = false.*tlsFirst = false/s);
});

test("mcp.json names an hd-mcp that exists, and one outside the Nix store if it can", async () => {
  await using lab = new InitSandbox();
  const [store, profile] = [lab.path("nix/store/abc-homelab-deploy/bin"), lab.path("profile")];
  for (const dir of [store, profile]) mkdirSync(dir, { recursive: true });
  copyFileSync(binary("hd-deploy"), `${store}/hd-deploy`);
  const written = async (program = `${store}/hd-deploy`) => {
    const { warnings } = await lab.init(["--host=a:test", "--flake-url=github:a/b"], {
      program,
      env: { PATH: profile },
    });
    return [JSON.parse(lab.read("mcp.json")).mcpServers["homelab-deploy"].command, ...warnings];
  };
  expect(await written(binary("hd-deploy"))).toEqual([binary("hd-mcp")]);
  expect(await written()).toEqual(["hd-mcp", expect.stringContaining("Install it")]);
  symlinkSync(binary("hd-mcp"), `${store}/hd-mcp`);
  expect(await written()).toEqual([`${store}/hd-mcp`, expect.stringContaining("garbage collection")]);
  symlinkSync(`${store}/hd-mcp`, `${profile}/hd-mcp`);
  expect(await written()).toEqual([`${profile}/hd-mcp`]);
});

describeUnless(NO_RELEASE, "a directory from the released init", () => {
  test("keeps its seeds, users and settings, and gains the hosts' keys and the webhook's", async () => {
    await using lab = new InitSandbox();
    const args = ["init", "--dir=fleet", "--json", "--prefix=home", ...hostFlags("web1:test", "ns1:prod:dns")];
    const options = { cwd: lab.dir, env: lab.env };
    const { public_keys } = (await new Process([`${await buildRelease()}/dist/hd-deploy`, ...args], options).exited)
      .json;
    const lasting = () =>
      Object.entries(lab.files)
        .filter(([name]) => /^(keys|nats-users|config)/.test(name))
        .flatMap(([name, text]) =>
          text
            .replace(/^#.*\n/gm, "")
            .split("\n")
            .map((line) => `${name}: ${line}`),
        );
    const before = lasting();
    expect(await lab.init()).toMatchObject({ public_keys, created: ["webhook"], changed: [] });
    expect(lasting()).toEqual(expect.arrayContaining(before));
    expect(JSON.parse(lab.read("hosts.json")).ns1).toEqual({ tier: "prod", role: "dns", key: public_keys["host-ns1"] });
  });
});
