import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { appendFileSync, chmodSync, existsSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { kill, run } from "../lab/processes.ts";
import { all, CHECKED, deployNew, onWeb1 } from "../lab/scenes.ts";
import { declaring, startWithSecrets } from "../lab/secrets.ts";
import { describeUnless } from "../lab/skip.ts";
import { SmallDisk } from "../lab/small-disk.ts";
import { inTerminal } from "../lab/terminal.ts";
import { until } from "../lab/wait.ts";

const MIB = 2 ** 20;

test("a commit that brings a secret is refused until it is pushed, and a rollback finds the old system's", async () => {
  await using lab = await startWithSecrets({ web1: { flags: CHECKED } });
  const host = lab.hosts.web1;
  lab.list("web1", { secrets: { db: lab.vault("db", "first\n"), api: lab.vault("api", "token") } });
  expect(await lab.states()).toEqual({ api: "missing", db: "missing" });

  await lab.repo.commit(declaring("with db", { db: { mode: "0440" } }));
  const advice = "hd-deploy secrets push web1 --only db";
  for (const action of ["switch", "boot", "test"]) {
    const refused = await lab.deploy("web1", "--action", action);
    expect(refused).toMatchObject({ error: "missing_secret", changed: false });
    expect(refused.message).toEndWith(advice);
  }
  expect(host.switches).toEqual([]);
  for (const command of ["plan", "build"]) expect((await onWeb1(lab, command)).warnings[0]).toEndWith(advice);

  const pushed = await lab.run(...advice.split(" ").slice(1));
  expect([pushed.code, pushed.stdout]).toEqual([0, expect.stringContaining("Kept for a deploy that declares it: db")]);
  expect([await lab.states(), lab.installed("db")]).toEqual([{ api: "missing", db: "waiting" }, undefined]);
  const builds = host.rebuilds.length;
  expect((await lab.deploy("web1")).status).toBe("completed");
  expect([lab.installed("db"), host.rebuilds.length]).toEqual(["first\n", builds]);
  const modeOf = (path) => statSync(path).mode & 0o777;
  const paths = [`${host.root}/run/secrets/db`, `${host.stateDir}/secrets`, `${host.stateDir}/secrets/db.json`];
  expect(paths.map(modeOf)).toEqual([0o440, 0o700, 0o600]);

  lab.vault("db", "second");
  const changed = (await lab.push("web1")).json.hosts[0];
  expect([changed.changed, changed.proven, lab.installed("db")]).toEqual([true, true, "second"]);
  const { ino } = statSync(paths[0]);
  expect((await lab.push("web1")).json.hosts).toMatchObject([{ changed: false, message: "2 secrets unchanged" }]);
  expect(statSync(paths[0]).ino).toBe(ino);
  expect((await onWeb1(lab, "rollback", "--job", changed.id)).message).toContain("which no rollback undoes");

  expect((await deployNew(lab, declaring("bad", { api: {} }))).rolled_back).toBe(true);
  expect([lab.installed("db"), lab.installed("api")]).toEqual(["second", undefined]);
  const before = Date.now();
  await deployNew(lab, declaring("with api", { api: {} }));
  expect([lab.installed("db"), lab.installed("api")]).toEqual([undefined, "token"]);
  const [api, db] = (await lab.run("secrets", "status", "--json")).json.hosts[0].secrets;
  expect([api.state, api.since < before, db.state, db.since > before]).toEqual(["installed", true, "undeclared", true]);
  expect((await lab.run("secrets", "status")).stdout).toMatch(/web1 +db +no longer declared +\d{4}-/);

  lab.list("web1", { secrets: { api: lab.vault("api", "token"), spare: lab.vault("spare", "x") } });
  await lab.push("web1");
  lab.list("web1", { secrets: undefined });
  expect((await lab.push("web1", "--prune")).json.hosts[0].message).toBe("Deleted spare");
  expect((await onWeb1(lab, "rollback")).status).toBe("completed");
  expect([host.notes, lab.installed("db")]).toEqual([all("with db"), "second"]);
});

test("a missing secret stops a rollout before any host changes, counts in a specialisation, and only delays a follower", async () => {
  await using lab = await startWithSecrets({ a: {}, b: {} });
  const { a, b } = lab.hosts;
  for (const name of ["a", "b"]) lab.list(name, { secrets: { db: lab.vault("db", "value") } });
  await lab.push("a");
  await lab.repo.commit(declaring("next", { db: {} }));
  const stopped = await lab.run("deploy.test.all", "--batch", "1", "--json");
  expect([stopped.code, stopped.json.hosts.at(-1).error, a.switches]).toEqual([1, "missing_secret", []]);

  await lab.repo.commit({ note: "base", specialisations: { inner: declaring("inner", { db: {} }) } });
  await b.restart({ specialisation: "inner", follow: "master", "follow-interval": "1s" });
  await until(() => b.log.some(({ error }) => error === "missing_secret"));
  expect(b.switches).toEqual([]);
  await until(async () => (await lab.push("b")).code === 0);
  await until(() => b.notes.running === "inner" && b.notes.boot === "base");
  expect(lab.installed("db", "b")).toBe("value");
});

test("a host that was switched by hand says what it lacks, and a push repairs a file that is lost or altered", async () => {
  await using lab = await startWithSecrets();
  const host = lab.hosts.web1;
  const commit = await lab.repo.commit(declaring("by hand", { db: {}, api: {} }));
  await host.rebuildByHand("switch", commit);
  expect((await lab.deploy("web1")).error).toBe("missing_secret");
  expect((await lab.run("doctor", "--json")).stdout).toContain("secrets push web1 --only api --only db");

  lab.list("web1", { secrets: { db: lab.vault("db", "value") } });
  expect((await lab.push("web1")).json.hosts[0].warnings[0]).toEndWith("--only api");
  expect(await lab.states()).toEqual({ api: "missing", db: "installed" });
  const damages = [
    () => chmodSync(`${host.root}/run/secrets/db`, 0o666),
    () => {
      chmodSync(`${host.root}/run/secrets/db`, 0o600);
      writeFileSync(`${host.root}/run/secrets/db`, "other");
      chmodSync(`${host.root}/run/secrets/db`, 0o400);
    },
    () => rmSync(`${host.root}/run/secrets`, { recursive: true }),
    () => writeFileSync(`${host.stateDir}/secrets/db.json`, '{"version":1,"val'),
  ];
  for (const [index, damage] of damages.entries()) {
    damage();
    expect((await lab.states()).db).toBe(index < 3 ? "outdated" : "missing");
    expect((await lab.push("web1")).json.hosts).toMatchObject([{ status: "completed", changed: true }]);
    expect([lab.installed("db"), (await lab.states()).db]).toEqual(["value", "installed"]);
  }
});

test("a deploy of the running commit puts back a secret's file that is gone, and only then activates", async () => {
  await using lab = await startWithSecrets();
  const host = lab.hosts.web1;
  lab.list("web1", { secrets: { db: lab.vault("db", "value") } });
  await lab.push("web1");
  await deployNew(lab, declaring("with db", { db: {} }));
  rmSync(`${host.root}/run/secrets/db`);
  expect([(await lab.deploy("web1")).status, lab.installed("db")]).toEqual(["completed", "value"]);
  expect((await lab.deploy("web1")).message).toContain("nothing to change");
});

test("values are bytes, kept exactly up to the limit, through the smallest messages too", async () => {
  await using lab = await startWithSecrets();
  const values = { big: randomBytes(2 * MIB), odd: Buffer.from("\ufeff \0a\r\n\xff\n\n", "latin1"), one: Buffer.of(0) };
  const commands = Object.entries(values).map(([name, value]) => [name, lab.vault(name, value)]);
  lab.list("web1", { secrets: Object.fromEntries(commands) });
  lab.nats.extraConfig = "max_payload: 8KB";
  await lab.nats.restart();
  await lab.hosts.web1.restart();
  expect((await lab.push("web1")).json.hosts).toMatchObject([{ status: "completed" }]);
  await deployNew(lab, declaring("all", { big: {}, odd: {}, one: {} }));
  for (const [name, value] of Object.entries(values))
    expect([name, lab.installed(name) === value.toString("latin1")]).toEqual([name, true]);

  const many = Array.from({ length: 200 }, (_, index) => [`a-rather-long-name-${index}`, commands[2][1]]);
  lab.list("web1", { secrets: Object.fromEntries(many) });
  expect((await lab.push("web1")).code).toBe(0);
  const cut = (await lab.run("secrets", "status", "--json")).json.hosts[0];
  expect([cut.more, cut.secrets.filter(({ state }) => state === "missing")]).toEqual([true, []]);
});

test("a command that fails, prints nothing or prints too much sends nothing to any host", async () => {
  await using lab = await startWithSecrets({ a: {}, b: {} });
  const sent = await (await lab.peer("anything")).listen("deploy.test.>");
  lab.list("a", { secrets: { db: lab.vault("db", "fine") } });
  const cases = {
    "echo half-a-value; exit 3": "failed with status 3",
    "echo half-a-value; kill -9 $$": "was killed by SIGKILL",
    true: "printed nothing",
    'echo "$UNSET"': "printed nothing",
    [`head -c ${2 * MIB + 1} /dev/zero`]: "printed more than 2 MiB",
    "yes half-a-value": "printed more than 2 MiB",
  };
  for (const [command, said] of Object.entries(cases)) {
    lab.list("b", { secrets: { db: command } });
    const done = await lab.push("--tier", "test", "--all");
    expect([done.code, done.json.error]).toEqual([1, expect.stringContaining(`secret db for b ${said}`)]);
    expect(done.output).not.toContain("half-a-value");
  }
  const big = `head -c ${2 * MIB} /dev/zero`;
  lab.list("b", { secrets: { a: big, b: big, c: big, d: big, e: big } });
  expect((await lab.push("a", "b")).json.error).toContain("with --only");
  expect(new Set(sent.map(({ action }) => action))).toEqual(new Set(["secrets-key"]));

  const mistakes = [
    [["secrets"], "push or status"],
    [["secrets", "psuh", "a"], "Did you mean push?"],
    [["secrets", "push"], "No target"],
    [["secrets", "push", "a", "--only", "bd"], 'no secret "bd" for a'],
    [["secrets", "push", "a", "--only", "db", "--prune"], "--prune would delete"],
    [["secrets", "status", "--prune"], "for secrets push"],
  ];
  for (const [args, said] of mistakes) {
    const done = await lab.run(...args);
    expect([done.code, done.stderr]).toEqual([2, expect.stringContaining(said)]);
  }
  for (const secrets of [
    ["pass show db"],
    { "../db": "true" },
    { db: " " },
    { constructor: "true" },
    { db: ["pass", "db"] },
  ]) {
    lab.list("a", { secrets });
    expect(await lab.push("a")).toMatchObject({ code: 2, stderr: expect.stringContaining("a.secrets") });
  }
});

test("pass and age give values, a shared command runs once, and a command may prompt", async () => {
  await using lab = await startWithSecrets({ a: {}, b: {} });
  const sh = (script) => run(["sh", "-ec", script], { env: lab.env, cwd: lab.dir });
  await sh(`
    gpg --batch --quiet --passphrase '' --quick-generate-key lab@example.invalid future-default default never
    pass init lab@example.invalid
    echo from-pass | pass insert --multiline db
    age-keygen -o age.key
    printf from-age | age -e -i age.key -o api.age
  `);
  const alone = (command) => `mkdir busy && echo ran >> runs && ${command} && rmdir busy`;
  const secrets = { db: alone("pass show db"), api: alone("age -d -i age.key api.age") };
  for (const name of ["a", "b"]) lab.list(name, { secrets });
  expect((await lab.push("deploy.test.all")).code).toBe(0);
  expect(readFileSync(lab.path("runs"), "utf8")).toBe("ran\nran\n");
  await lab.repo.commit(declaring("both", { db: {}, api: {} }));
  await lab.run("deploy.test.all");
  for (const name of ["a", "b"])
    expect([lab.installed("db", name), lab.installed("api", name)]).toEqual(["from-pass\n", "from-age"]);

  lab.list("a", { secrets: { db: "pass show absent" } });
  expect((await lab.push("a")).stderr).toMatch(/not in the password store[\s\S]*failed with status 1/);

  lab.list("a", { secrets: { db: "printf typed | age --passphrase | age --decrypt" } });
  const terminal = await inTerminal(lab, ["secrets", "push", "a"], { env: lab.keyed });
  for (const prompt of [/Enter passphrase \(/, /Confirm passphrase/, /Enter passphrase:/]) {
    await terminal.shows(prompt);
    await terminal.tmux("send-keys", "open sesame", "Enter");
  }
  expect(await terminal.shows(/exit \d/)).toMatch(/Installed db[\s\S]*exit 0/);
  expect(lab.installed("db", "a")).toBe("typed");
});

test("a push waits for no deploy, and one that is killed leaves no value in its job", async () => {
  await using lab = await startWithSecrets();
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  lab.list("web1", { secrets: { db: lab.vault("db", "value") } });
  const deploy = deployNew(lab, { note: "slow", activate: gate.script });
  await gate.reached();
  expect((await lab.push("web1")).json.hosts[0].error).toBe("already_running");
  gate.open();
  await deploy;

  // The job stops as it reads the value that it would replace.
  await run(["sh", "-c", 'mkdir -p "$1" && mkfifo "$1/db.json"', "sh", `${host.stateDir}/secrets`]);
  const push = lab.push("web1");
  await host.logs("accepted", 2);
  await until(() => existsSync(`${host.jobDirs[1]}/claimed.json`));
  kill(host.jobPid);
  expect((await push).json.hosts).toMatchObject([{ error: "interrupted", changed: false }]);
  await until(() => !existsSync(`${host.jobDirs[1]}/claimed.json`));
});

describeUnless(process.getuid() !== 0 && "mounting needs root", "on a full disk", () => {
  test("a push replaces all of its values or none", async () => {
    await using lab = await startWithSecrets();
    const host = lab.hosts.web1;
    await host.listener.stop();
    const disk = await SmallDisk.mount(lab, `${host.stateDir}/secrets`);
    host.options.prefix = disk.prefix;
    await host.start();
    lab.list("web1", { secrets: { cert: lab.vault("cert", "old"), key: lab.vault("key", "old") } });
    await lab.push("web1");
    await deployNew(lab, declaring("tls", { cert: {}, key: {} }));

    await disk.fill(64 * 1024);
    lab.vault("cert", "new");
    lab.vault("key", randomBytes(MIB));
    expect((await lab.push("web1")).json.hosts[0].message).toContain("Free some disk space");
    await deployNew(lab, declaring("again", { cert: {}, key: {} }));
    expect([lab.installed("cert"), lab.installed("key")]).toEqual(["old", "old"]);
  });
});

test("init keeps an inventory's commands, and says which are new or gone", async () => {
  await using lab = await startWithSecrets({});
  const init = async (...args) => {
    const done = await lab.cli(["init", "--dir", "fleet", "--flake-url", "git+https://h/a", "--json", ...args]);
    const { secrets } = JSON.parse(readFileSync(lab.path("fleet/hosts.json"), "utf8")).web1;
    return [secrets, done.json.warnings.filter((warning) => warning.includes("secrets"))];
  };
  const from = (secrets) => ["--inventory", lab.write("new.json", JSON.stringify({ web1: { tier: "test", secrets } }))];
  const db = { db: "pass show db" };
  expect(await init(...from(db))).toEqual([db, [expect.stringContaining("new commands for these secrets: db")]]);
  expect(await init(...from(db))).toEqual([db, []]);
  expect(await init("--host", "web1:test:web")).toEqual([db, []]);
  expect(await init(...from(undefined))).toEqual([undefined, ["web1 no longer gets these secrets: db."]]);

  appendFileSync(lab.path("fleet/config.toml"), '[hosts.web1]\ntier = "test"\nsecrets.own = "true"\n');
  expect(await init()).toEqual([undefined, [expect.stringContaining("gives web1 secrets of its own")]]);
});

test("an entry in config.toml keeps the inventory file's secrets, unless it has its own", async () => {
  await using lab = await startWithSecrets();
  lab.list("web1", { secrets: { listed: "true" } });
  const entry = '[hosts.web1]\ntier = "test"\n';
  lab.write("home/.config/homelab-deploy/config.toml", entry);
  expect(await lab.states()).toEqual({ listed: "missing" });
  lab.write("home/.config/homelab-deploy/config.toml", `${entry}secrets.own = "true"`);
  expect(await lab.states()).toEqual({ own: "missing" });
});
