// What a person reads, on a terminal of 80 columns. The tests share one lab, and each builds on those before it.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { binary, Process, run } from "../lab/processes.ts";
import { inTerminal, openTerminal } from "../lab/terminal.ts";
import { until } from "../lab/wait.ts";

const HOST = "nameserver-one";
const SENTENCE = "the resolver could not be started because its configuration names an interface that does not exist";

let lab: Lab;
beforeAll(async () => {
  lab = await Lab.start({ [HOST]: { role: "resolver" }, web1: { flags: { label: "site=home" } } });
  await lab.cli(["hosts", "--discover-timeout", "15"]);
});
afterAll(() => lab[Symbol.asyncDispose]());

const open = (line: string) => inTerminal(lab, line.split(" "), { columns: 80 });
const short = (commit: string) => commit.slice(0, 8);

/** The screen once the command has ended. The terminal itself must have folded nothing but store paths. */
async function shown(line: string) {
  const terminal = await open(line);
  const screen = await terminal.shows(/^exit \d/m);
  const folded = (await terminal.screen("-J")).split("\n").filter((each) => each.trimEnd().length > 80);
  expect(folded.filter((each) => !/^(\S+ \|)? *\S+\/nix\/store\/\S+ *$/.test(each))).toEqual([]);
  return screen;
}

test("a failed build says that nothing has changed, and a failed activation is called that", async () => {
  await lab.repo.commit({ branch: "typo", build: "exit 1" });
  expect(await shown(`deploy ${HOST} --branch typo`)).toMatch(/build_failed[\s\S]*\n +Nothing has changed/);

  await lab.repo.commit({ branch: "broken", activate: `echo '${SENTENCE}'; exit 2` });
  const screen = await shown(`deploy ${HOST} --branch broken`);
  expect(screen).toStartWith(`✖ ${HOST}  activation failed (rolled back,`);
  expect(screen.replace(/\s+/g, " ")).toContain(SENTENCE);
  expect(screen).not.toMatch(/build_failed|Nothing has changed/);
  expect((await lab.cli(["history", HOST, "--json"])).json.hosts[0].jobs[0].error).toBe("build_failed");
});

test("history puts the whole result first, and names who asked", async () => {
  const screen = await shown(`history ${HOST}`);
  expect(screen).toMatch(new RegExp(`^HOST +RESULT .*\n${HOST} +activation failed, rolled back `));
  expect(screen).toMatch(/\badmin\b[\s\S]*revision: broken/);

  const keys = { alice: { key: lab.nats.publicKeys.get("admin"), kept_in: "seed" } };
  lab.write("fleet/init.json", JSON.stringify({ version: 1, keys }));
  const asAssistant = async (...args) =>
    (await lab.cli(["history", HOST, "--nkey-file", lab.nats.key("mcp"), ...args])).stdout;
  expect(await asAssistant("--config", lab.write("fleet/config.toml", ""))).toMatch(/ switch +alice /);
  expect(await asAssistant()).toMatch(/ switch +key U\w{7}… /);
});

test("status tells what runs from what will boot", async () => {
  const running = await lab.repo.commit();
  await lab.deploy("web1");
  expect(await shown("status web1")).not.toMatch(/next boot/i);

  const next = await lab.repo.commit({ branch: "next" });
  await lab.deploy("web1", "--branch", "next", "--action", "boot");
  expect(await shown("status web1")).toMatch(
    new RegExp(`web1 +test .*master +${short(running)} +2 [\\s\\S]* next ${short(next)}, generation 3`),
  );

  const trial = await lab.repo.commit({ branch: "trial" });
  await lab.deploy("web1", "--branch", "trial", "--action", "test");
  expect(await shown("status")).toMatch(
    new RegExp(`web1 +test .*trial +${short(trial)} +- [\\s\\S]* next ${short(next)}, generation 3`),
  );
  expect((await lab.cli(["status", "web1", "--json"])).json.hosts).toMatchObject([
    { commit: trial, running_generation: null, generation: 3, boot_commit: next, boot_ref: "refs/heads/next" },
  ]);
});

test.each([
  ["hosts", "deploy.test.role.resolver"],
  ["generations", `nixos-system-${HOST}`],
  ["doctor", "All is well"],
  [`logs ${HOST}`, "does not exist"],
  [`plan ${HOST} --branch broken`, "would switch to"],
  ["deploy web1 --dry-run --branch no-such-branch", "Not checked: whether no-such-branch exists"],
  ["deploy web1 --branch no+such", "exit 2"],
  ["init --dir new --nats-url nats.example.com --host ns1:prod --builder", "nats-account.conf"],
])("%s fits", async (line, words) => {
  expect(await shown(line)).toContain(words);
});

test("every help fits", async () => {
  const help = (...argv) => run([...argv, "--help"], { env: lab.env });
  const commands = [...(await help(binary("hd-deploy"))).matchAll(/^ {2}([a-z]+) {2,}[A-Z]/gm)].map(([, name]) => name);
  expect(commands).toContain("generations");
  const others = [
    [binary("hd-deploy")],
    [binary("hd-mcp")],
    [binary("hd-listener")],
    [binary("hd-listener"), "builder"],
  ];
  for (const argv of [...others, ...commands.map((name) => [binary("hd-deploy"), name])])
    expect((await help(...argv)).split("\n").filter((line) => line.length > 80)).toEqual([]);
});

test("a likely slip works, or is told the right way", async () => {
  const cases = [
    ["version", 0, /^hd-deploy \d/],
    [`deploy web1,${HOST} --dry-run`, 0, new RegExp(`All at once: ${HOST}, web1`)],
    ["deploy web1, --dry-run", 2, /The target is ""/],
    ["diff web1", 2, /hd-deploy plan HOST/],
    ["watch", 2, /hd-deploy status --watch/],
    ["apply --on web1", 2, /hd-deploy deploy HOST/],
    ["deploy --on web1", 2, /without a flag/],
    ["deploy.tset.all", 2, /Did you mean deploy\.test\.all\?/],
    ["deploy web1.lan", 2, /hd-deploy deploy web1$/m],
    ["delpoy.test.all", 3, /Did you mean deploy\.test\.all\?/],
    ["deploy stranger.lan", 3, /hd-deploy hosts lists/],
  ];
  for (const [line, code, words] of cases) {
    const done = await lab.cli(line.split(" "));
    expect([line, done.code, done.output]).toEqual([line, code, expect.stringMatching(words)]);
    expect(done.output).not.toContain("permissions");
  }
  expect((await lab.cli(["status"], { HOMELAB_DEPLOY_NATS_URL: "" })).stderr).toContain("run hd-deploy init");
  const config = lab.write("aliases.toml", '[aliases]\nversion = "web1"\n');
  expect((await lab.cli(["version", "--dry-run", "--config", config])).stdout).toContain("All at once: web1");
});

test("commits that are not pushed are pointed out, in a checkout of the fleet's repository only", async () => {
  const git = (cwd, ...args) => run(["git", ...args], { cwd, env: lab.env });
  const deployIn = (cwd, args = [], env = {}) =>
    new Process([binary("hd-deploy"), "deploy", "web1", "--json", ...args], { cwd, env: { ...lab.clientEnv, ...env } })
      .exited;
  const [clone, other] = [lab.path("clone"), lab.path("other")];
  await git(lab.dir, "clone", "-q", lab.repo.flakeUrl, clone);
  await git(lab.dir, "init", "-q", "-b", "master", other);
  expect((await deployIn(clone)).stderr).toBe("");
  for (const dir of [clone, clone, other]) await git(dir, "commit", "-q", "--allow-empty", "-m", "only here");

  const done = await deployIn(clone);
  expect([done.json.ok, done.stderr]).toEqual([true, expect.stringMatching(/^! 2 commits on master are not pushed/)]);
  expect((await deployIn(other)).stderr).toBe("");

  // No host names a commit for a branch that the server lacks, so only init's note identifies the repository.
  lab.write("fleet/init.json", JSON.stringify({ version: 1, keys: {}, flake_url: lab.repo.flakeUrl }));
  await git(clone, "branch", "idea");
  expect((await deployIn(clone, ["--branch", "idea", "--config", lab.path("fleet/config.toml")])).stderr).toContain(
    "The branch idea is not pushed",
  );

  const gate = lab.gate();
  lab.write("stuck/git", `#!/bin/sh\n${gate.script}\n`, 0o755);
  for (const PATH of [`${lab.path("stuck")}:${lab.env.PATH}`, "/nonexistent"]) {
    const { code, stderr } = await deployIn(clone, [], { PATH });
    expect([code, stderr]).toEqual([0, ""]);
  }
  await gate.reached();

  await git(clone, "push", "-q", lab.repo.bare, "master");
  expect((await deployIn(clone)).stderr).toBe("");
});

test("Enter leaves no stale row, and the terminal echoes again afterwards", async () => {
  const gate = lab.gate();
  await lab.repo.commit({ branch: "slow", build: gate.script });
  const shell = ["sh", "-c", '"$@"; stty -a | grep -o " -*echo "; sleep 300', "sh", binary("hd-deploy")];
  const terminal = await openTerminal(lab, [...shell, "deploy", "web1", "--branch", "slow"], {
    columns: 80,
    env: lab.clientEnv,
  });
  await terminal.shows(/web1 +build/);
  await terminal.tmux("send-keys", "Enter", "Enter", "Enter");
  gate.open();
  expect(await terminal.shows(/echo/)).toMatch(/^✔ web1 .*\n\n1 completed.*\n echo$/);
});

test("status --watch --job stays until the deploy has ended, and exits as it did", async () => {
  const gate = lab.gate();
  await lab.repo.commit({ branch: "doomed", build: `${gate.script}; exit 1` });
  const deployed = lab.deploy("web1", "--branch", "doomed");
  await gate.reached();
  const { id } = (await lab.cli(["status", "web1", "--json"])).json.hosts[0].job;
  const watcher = lab.spawn(["status", "--watch", "--job", id]);
  await watcher.prints("still running (build)");
  gate.open();
  await deployed;
  expect([(await watcher.exited).code, watcher.stdout]).toEqual([1, expect.stringContaining("1 failed")]);
});

test("status --watch on a short terminal shows first the hosts that need attention", async () => {
  await lab.cli(["lock", "web1", "--reason", "Moving house"]);
  const terminal = await inTerminal(lab, ["status", "--watch"], { columns: 140, rows: 5 });
  expect(await terminal.shows(/As of/)).toMatch(/^HOST.*\nweb1 .*Moving house.*\n… 1 more line\nAs of/);
  await terminal.tmux("send-keys", "C-c");
  await lab.cli(["unlock", "web1"]);
});

test("status --watch follows the hosts in place, through an outage of NATS, and a pipe gets only changes", async () => {
  const terminal = await open("status --watch");
  // It has never seen these hosts, so discovery does not expect them.
  const pipe = lab.spawn(["status", "web*", "--watch", "--json"], { XDG_STATE_HOME: lab.path("fresh") });
  await Promise.all([terminal.shows(/^web1 [\s\S]*As of/m), pipe.prints("\n")]);
  const times = new Set();
  await until(async () => times.add(/As of \S+/.exec(await terminal.screen())?.[0]).size > 2);
  await lab.cli(["lock", "web1", "--reason", "On holiday"]);
  await Promise.all([terminal.shows(/On holiday/), pipe.prints("On holiday")]);
  expect(
    pipe.stdout
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line).hosts[0].lock?.reason),
  ).toEqual([undefined, "On holiday"]);

  await lab.hosts.web1.listener.stop();
  await Promise.all([terminal.shows(/\? web1 +missing/), pipe.prints('"missing":["web1"]')]);
  await lab.nats.stop();
  expect(await terminal.shows(/✖ The connection to NATS/)).not.toContain("HOST");
  await lab.nats.start();
  const screen = await terminal.shows(new RegExp(`^${HOST} +test`, "m"));
  expect(screen.match(/^HOST|^As of/gm)).toEqual(["HOST", "As of"]);
  await terminal.tmux("send-keys", "C-c");
  expect(await terminal.shows(/exit \d+/)).toContain("exit 130");
});
