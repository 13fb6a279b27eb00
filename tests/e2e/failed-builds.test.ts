import { expect, test } from "bun:test";
import { cpSync, readFileSync } from "node:fs";
import { startWithBuilder } from "../lab/builder.ts";
import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { NO_IMAGE, newerNix } from "../lab/newer-nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import { deployNew } from "../lab/scenes.ts";
import { describeUnless } from "../lab/skip.ts";
import { NIXPKGS, NO_NIXPKGS } from "../nix/nixpkgs.ts";

const CAUSE = "main.c:3:10: fatal error: zlib.h: No such file or directory";
const buildWith = (lines: number) =>
  `echo 'a quiet start'; echo '${CAUSE}'; seq -f 'cleaning up %.0f' ${lines}; exit 2`;
const logOf = async (lab: Lab) => (await lab.cli(["logs", "web1", "--tier", "test"])).stdout;

async function expectCauseAndLog(lab: Lab) {
  const { error, message } = await deployNew(lab, { build: buildWith(60) });
  expect(error).toBe("build_failed");
  expect(message).toContain(`-nixos-system-web1.drv'`);
  expect(message).toContain(`  > ${CAUSE}\n  > …\n`);
  expect(message).toContain("  > cleaning up 60\nhd-deploy logs has the 62 lines of its log.");
  expect(message).not.toMatch(/nix log|a quiet start/);
  const log = await logOf(lab);
  expect(log.match(/a quiet start/g)).toHaveLength(1);
  expect(new Set(log.match(/cleaning up \d+/g)).size).toBe(60);
}

/** A flake whose mistake is in a file of its own. */
async function expectOwnFile(lab: Lab) {
  lab.repo.flakeFiles["flake.nix"] = "{ outputs = _: { nixosConfigurations.web1.config = import ./web1.nix; }; }";
  lab.repo.flakeFiles["web1.nix"] = "{\n  system.build.toplevel = { }.htopp;\n}";
  expect((await deployNew(lab, "a typo")).message).toMatch(/attribute 'htopp' missing\n {2}at web1.nix:2:/);
}

test("a failed derivation's cause is in the result and its whole log in the job's, however Nix ends", async () => {
  await using lab = await Lab.start();
  await expectCauseAndLog(lab);

  // Of a log that is too long, the end is kept.
  const { message } = await deployNew(lab, {
    build: buildWith(150_000).replace("exit 2", "echo 'error: late'; exit 2"),
  });
  expect(message).toContain("  > error: late");
  const log = await logOf(lab);
  expect(log).toMatch(/the start of this log is left out\]\n.*cleaning up \d+\n/);
  expect(log).toContain("cleaning up 100000\n");

  // Nix 2.33's words around a real failure, with more dependants than a short tail would hold.
  const newer = `#!/bin/sh
    drv=$(${REBUILD} "$@" 2>&1 | sed -En "s/^error: (builder for|Cannot build) '([^']*)'.*/\\2/p")
    cannot() { printf "error: Cannot build '%s'.\\n       Reason: %s.\\n       Output paths:\\n         %s\\n" "$1" "$2" "\${1%.drv}"; }
    cannot "$drv" "builder failed with exit code 2"
    printf '       Last 1 log lines:\\n       > cleaning up 60\\n       For full logs, run:\\n         nix log %s\\n' "$drv"
    for n in $(seq 200); do cannot "/nix/store/dependant-$n.drv" "1 dependency failed"; done
    echo "error: Build failed due to failed dependency"
    exit 1`;
  await lab.hosts.web1.restart({ "rebuild-command": lab.write("newer-rebuild", newer, 0o755) });
  await expectCauseAndLog(lab);
});

test("the same goes through a builder, which also names the user's file", async () => {
  await using lab = await startWithBuilder();
  await expectCauseAndLog(lab);
  await expectOwnFile(lab);
});

describeUnless(NO_IMAGE, "with the test hosts' Nix", () => {
  test("the log, the user's file and git's reason for refusing an input are found too", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    lab.hosts.web1.options.env = { PATH: newerNix(lab) };
    await lab.hosts.web1.start();
    await expectCauseAndLog(lab);
    await expectOwnFile(lab);

    const input = `{ url = "${lab.repo.flakeUrl.replace("hosts", "private")}"; ref = "master"; rev = "${"1".repeat(40)}"; }`;
    lab.repo.flakeFiles["web1.nix"] = `import (builtins.fetchGit ${input})`;
    const { message } = await deployNew(lab, "a private input");
    expect(message).toMatch(
      /could not fetch git:.*private.git:\n {2}fatal: .*access denied.*\n.*root on the host may read/,
    );
  });
});

describeUnless(NO_NIXPKGS, "with real NixOS", () => {
  test("an unknown option and an infinite recursion come with the user's file and line", async () => {
    await using lab = await Lab.start({ web1: { stopped: true, env: { NIXPKGS, GC_DONT_GC: "1" } } });
    cpSync(`${REPOSITORY}/tests/nix/mistakes/hosts`, `${lab.repo.work}/hosts`, { recursive: true });
    for (const [name, path] of Object.entries({
      "flake.nix": "mistakes/flake.nix",
      "real-nixos.nix": "real-nixos.nix",
    }))
      lab.repo.flakeFiles[name] = readFileSync(`${REPOSITORY}/tests/nix/${path}`, "utf8");
    await lab.repo.commit();
    for (const [attribute, place] of [
      ["unknown-option", "  at hosts/unknown-option.nix:4: enabel = true;"],
      ["recursive-import", "  at hosts/recursive-import.nix:3: imports = "],
    ]) {
      await lab.hosts.web1.start({ "flake-attribute": attribute, "rebuild-arg": "--impure" });
      expect((await lab.deploy("web1")).message).toContain(place);
      await lab.hosts.web1.listener.stop();
    }
  });
});
