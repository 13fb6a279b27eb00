// recorded/ holds what Nix has printed for the hosts of mistakes/, and for a few failing builds. Only the store's
// directory and a server's name are changed, and full traces are cut after the user's file.
import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { keyLines } from "../../packages/rebuild/src/nix/build-log.ts";
import { explainActivation, explainBuild, FAILED_BUILDER, hintFor } from "../../packages/rebuild/src/nix/explain.ts";
import { nameOwnFiles, withStorePaths } from "../../packages/rebuild/src/nix/own-files.ts";
import { Sandbox } from "../lab/sandbox.ts";

const SOURCE = join(import.meta.dir, "mistakes");
const RECORDED_SOURCE = "/nix/store/n2m4f2n6cx58g7cipwxk2y1bmy51xidv-source";

function recorded(version: string, name: string) {
  const sections = readFileSync(join(import.meta.dir, `recorded/nix-${version}.txt`), "utf8").split(/^=== /m);
  const section = sections.find((each) => each.startsWith(`${name}\n`));
  return section
    .replaceAll(RECORDED_SOURCE, SOURCE)
    .split("\n")
    .slice(1)
    .filter((line) => line.trim());
}

describe.each(["2.8", "2.26"])("with Nix %s", (version) => {
  const explain = (name: string) => {
    const output = recorded(version, name);
    return nameOwnFiles(explainBuild(output), output, SOURCE).join("\n");
  };
  const traced = version === "2.8" ? "--show-trace" : "";

  test.each([
    ["unknown-option", "The option `services.nginx.enabel' does not exist", "at hosts/unknown-option.nix:4: enabel"],
    ["wrong-type", "is not of type `16 bit unsigned integer", "at hosts/wrong-type.nix:3: networking.firewall"],
    ["assertion", "Exactly one of users.users.backup.isSystemUser", "see hosts/assertion.nix:3: users.users.backup"],
    ["own-assertion", "- Every host needs sshd", "see hosts/own-assertion.nix:5: message"],
    ["missing-package", "Did you mean one of htop", "at hosts/missing-package.nix:3:34"],
    ["undefined-variable", "undefined variable 'htopp'", "at hosts/undefined-variable.nix:3:45"],
    [`recursion${traced}`, "infinite recursion", "at hosts/recursion.nix:4: networking.hostName"],
    [`recursive-import${traced}`, "infinite recursion", "at hosts/recursive-import.nix:3: imports"],
    ["syntax", "syntax error, unexpected '='", "at hosts/syntax.nix:3:25"],
    ["missing-file", "error: ", "'hosts/hardware-configuration.nix'"],
  ])("%s is told by its cause and the user's own file", (name, cause, place) => {
    const text = explain(name);
    expect(text).toStartWith("error:");
    expect(text).toContain(cause);
    expect(text).toContain(place);
    expect(text).not.toMatch(/… while|-source\/|show-trace/);
    expect(text).not.toContain(SOURCE);
    expect(text.split("\n").length).toBeLessThan(12);
  });

  test("a long refusal keeps its start", () => {
    expect(explain("unfree")).toMatch(/^error: Package ‘unrar.* has an unfree license/);
  });

  test("an input that git may not read gives git's reason, and no advice on allRefs", () => {
    const text = explain("input");
    expect(text).toContain("fatal: remote error: access denied or repository not exported: /secrets.git");
    expect(text).not.toMatch(/allRefs|Cannot find Git revision/);
    expect(hintFor(text)).toContain("root on the host may read");
    expect(hintFor(text, "builder")).toContain("the builder's user may read");
  });

  test.each(["builder", "realise"])("the derivation that failed is found in the output of %s", (name) => {
    expect(FAILED_BUILDER.exec(explain(name))[1]).toEndWith("-app-1.2.drv");
  });

  test("a wrong hash gives both, and a killed builder a hint", () => {
    expect(explain("hash")).toMatch(/^error: hash mismatch.*\n +specified: sha256-A.*\n +got: +sha256-c8s/);
    expect(hintFor(`nix build exited with status 1.\n${explain("killed")}`)).toContain("out of memory");
  });
});

test("a position that Nix 2.34 gives by URL is the user's own file only where the URL has the deployed commit", () => {
  const [own, other] = ["a".repeat(40), "b".repeat(40)];
  const explain = (url: string) => {
    const error = ["error: attribute 'htopp' missing", `  at «${url}»/hosts/missing-package.nix:3:34:`];
    const lines = withStorePaths(error, `github:lab/hosts?rev=${own}`, SOURCE);
    return nameOwnFiles(lines, lines, SOURCE)[1];
  };
  for (const url of [`github:lab/hosts/${own}?narHash=sha256-x`, `git://forge.invalid/hosts?ref=master&rev=${own}`])
    expect(explain(url)).toBe("  at hosts/missing-package.nix:3:34:");
  expect(explain(`github:lab/input/${other}`)).toContain("«github:lab/input/");
});

test("a commit that is really on another branch keeps Nix's advice", () => {
  const output = recorded("2.26", "input").filter((line) => !line.startsWith("fatal: "));
  expect(explainBuild(output).join()).toContain("allRefs");
});

test("a unit that systemd kills for being slow is no sign of too little memory", () => {
  const output = [
    "warning: the following units failed: app.service",
    "     Active: failed (Result: timeout)",
    "    Process: 812 ExecStart=/bin/app (code=killed, signal=KILL)",
    "web1 systemd[1]: app.service: start operation timed out. Terminating.",
    "web1 systemd[1]: app.service: Killing process 812 (app) with signal SIGKILL.",
  ];
  const hintAfter = (ending: string) =>
    hintFor([`switch-to-configuration test ${ending}.`, ...explainActivation(output)].join("\n"));
  expect(hintAfter("exited with status 4")).toBeUndefined();
  expect(hintAfter("was killed by SIGKILL")).toContain("out of memory");
});

test("of a long log, the causes and the end are shown, and not what only looks like an error", () => {
  const filler = (from: number) => Array.from({ length: 30 }, (_, n) => `step ${from + n}`);
  const harmless = ["checking for error.h... yes", "gcc -Werror -c main.c", "x.c:1: warning: ignoring error: none"];
  const cause = "main.c:3:10: fatal error: zlib.h: No such file or directory";
  expect(keyLines([...harmless, ...filler(0), cause, ...filler(30)])).toEqual([
    "…",
    cause,
    "…",
    ...filler(30).slice(-8),
  ]);
  expect(keyLines(filler(0))).toEqual(["…", ...filler(0).slice(-10)]);
  expect(keyLines(filler(0).map((line) => `error: ${line}`))).toHaveLength(8);
});

test("no line is guessed where two could be meant, and none is quoted from outside the flake", async () => {
  await using lab = new Sandbox();
  const source = lab.path("source");
  lab.write("source/twice.nix", "{\n  a.b = mkIf x 1;\n  a.b = mkIf y 2;\n}");
  lab.write("source/web/default.nix", "{\n  c.b = 1;\n  # a.b = 0;\n  a.b = 1;\n}");
  lab.write("outside.nix", "a.b = secret;");
  const placeOf = (file: string) => {
    const error = ["error: The option `a.b' does not exist.", `  - In \`${source}/${file}': 1`];
    return nameOwnFiles(error, error, source)[2];
  };
  expect(["web", "twice.nix", "../outside.nix"].map(placeOf)).toEqual([
    "  at web/default.nix:4: a.b = 1;",
    undefined,
    undefined,
  ]);
});
