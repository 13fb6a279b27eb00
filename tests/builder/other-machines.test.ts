import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { startWithBuilder, withOwnStore } from "../lab/builder.ts";
import type { Lab } from "../lab/lab.ts";
import { REPOSITORY, run } from "../lab/processes.ts";
import { deployNew } from "../lab/scenes.ts";
import { describeUnless } from "../lab/skip.ts";
import { startSshd } from "../lab/sshd.ts";
import { startBuilder } from "./start.ts";

const FOREIGN = "riscv64-linux";

/** A Nix store behind sshd. `viaSsh` gives the environment of a builder that knows, or does not know, its host key. */
async function startOtherMachine(lab: Lab) {
  const { port, client, knownHosts, user } = await startSshd(lab);
  const { prefix, env } = withOwnStore(lab);
  const settings = Object.entries({ ...env, NIX_CONFIG: `extra-platforms = ${FOREIGN}` });
  const words = ["env", ...settings.map((pair) => pair.join("=")), ...prefix, "nix-daemon", "--stdio"];
  const daemon = lab.write("other-daemon", `#!/bin/sh\nexec ${words.map((word) => `'${word}'`).join(" ")}`, 0o755);
  const viaSsh = (isKnown: boolean) => {
    const options = [...client.slice(1), "-p", port, "-o", "BatchMode=yes"].join(" ");
    return { ...lab.env, NIX_SSHOPTS: isKnown ? options : options.replace(knownHosts, "/dev/null") };
  };
  const nix = (...args: string[]) => run([...prefix, "nix", ...args], { env });
  return { url: `ssh-ng://${user}@127.0.0.1?remote-program=${daemon}`, viaSsh, nix };
}

describeUnless(process.getuid() !== 0 && "the other store's mounts need root", "with another machine over SSH,", () => {
  test("a system of another architecture is built there, and a failure says why it could not be", async () => {
    await using lab = await startWithBuilder();
    const other = await startOtherMachine(lab);
    const flake = readFileSync(`${REPOSITORY}/tests/lab/nixos/flake.nix`, "utf8");
    lab.repo.flakeFiles["flake.nix"] = flake.replace("inherit (lab) system;", `system = "${FOREIGN}";`);
    expect((await deployNew(lab, "foreign")).message).toContain(
      "binfmt emulation for that system, or a remote builder",
    );
    await lab.builder.process.stop();

    const start = (isKnown: boolean) =>
      startBuilder(
        lab,
        { "copy-to": `file://${lab.path("files")}`, "cache-url": `file://${lab.path("files")}` },
        { ...other.viaSsh(isKnown), NIX_CONFIG: `builders = ${other.url} ${FOREIGN}` },
      );
    const stranger = await start(false);
    expect((await lab.deploy("web1")).message).toContain("cannot build on 'ssh-ng://");
    await stranger.stop();
    await start(true);
    expect([(await lab.deploy("web1")).status, lab.hosts.web1.notes.running]).toEqual(["completed", "foreign"]);
    expect(readdirSync(lab.path("own/store")).join()).toContain("-nixos-system-web1");
  });

  test("--copy-to signs a system in its store, and a failure has ssh's reason", async () => {
    await using lab = await startWithBuilder();
    const other = await startOtherMachine(lab);
    await lab.builder.process.stop();
    const flags = { "copy-to": other.url, "cache-url": `file://${lab.path("unused")}` };
    const stranger = await startBuilder(lab, flags, other.viaSsh(false));
    expect((await deployNew(lab, "copied")).message).toMatch(/Host key verification failed.*known_hosts/s);
    await stranger.stop();

    await startBuilder(lab, flags, other.viaSsh(true));
    const { status, system } = await lab.deploy("web1");
    expect(status).toBe("completed");
    const { public_key } = await lab.builder.logs("starting");
    await other.nix(
      "store",
      "verify",
      "--recursive",
      "--sigs-needed",
      "1",
      "--trusted-public-keys",
      public_key,
      system,
    );
  });
});
