import { expect, test } from "bun:test";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { Builder, startWithBuilder } from "../lab/builder.ts";
import { REBUILD } from "../lab/host.ts";
import { run } from "../lab/processes.ts";
import { all, deployNew } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";
import { startBuilder } from "./start.ts";
import { hashOf } from "./stores.ts";

/** What doctor finds wrong with the builder, once the builder is quick enough to say. */
async function errorsOf(lab) {
  const findings = await until(async () => {
    const { findings } = (await lab.cli(["doctor", "--json"])).json;
    return !findings.some(({ message }) => message.includes("slow to answer")) && findings;
  });
  return findings
    .filter(({ topic, level }) => level === "error" && /builder|cache/.test(topic))
    .map(({ message }) => message)
    .join("\n");
}

test("a store to copy to is a cache from the start, and doctor finds what would fail a deploy", async () => {
  await using lab = await startWithBuilder();
  const { url } = await lab.builder.logs("starting");
  const twin = await new Builder(lab, "twin", { "cache-url": url }).start();
  expect(await errorsOf(lab)).toContain(`Several builders name ${url}`);
  await Promise.all([twin.process.stop(), lab.builder.process.stop()]);

  const dir = lab.path("served");
  mkdirSync(dir);
  const flags = { "copy-to": `file://${dir}`, "cache-url": `file://${dir}` };
  const copying = await startBuilder(lab, flags);
  await until(() => existsSync(`${dir}/nix-cache-info`));
  const key = readFileSync(lab.path("builder/cache-key.secret"), "utf8");
  for (const path of [dir, lab.path("builder")]) rmSync(path, { recursive: true });
  expect(await errorsOf(lab)).toBe("");
  rmSync(lab.path("builder"), { recursive: true });
  expect((await deployNew(lab, "new")).status).toBe("completed");
  expect(readFileSync(lab.path("builder/cache-key.secret"), "utf8")).toBe(key);
  await copying.stop();

  const broken = { ...flags, "copy-to": `file://${lab.write("a-file", "")}/cache`, "allow-ref": "main" };
  const misled = await startBuilder(lab, broken, { ...lab.env, NIX_REMOTE: `unix://${lab.path("no-daemon")}` });
  const errors = await errorsOf(lab);
  for (const said of ["cannot use its Nix store", "cannot use the store of --copy-to", "matches --allow-ref main"])
    expect(errors).toContain(said);
  await misled.stop();

  const config = lab.write("gitconfig", `[url "${lab.path("nowhere")}"]\ninsteadOf = ${lab.repo.flakeUrl}\n`);
  const cutOff = await startBuilder(lab, flags, { ...lab.env, GIT_CONFIG_GLOBAL: config });
  expect(await errorsOf(lab)).toContain("that the builder can reach the git server");
  expect((await deployNew(lab, "unseen")).message).toContain("that the builder can reach the git server");
  await cutOff.stop();
  await lab.hosts.web1.restart({ "build-fallback": true, "rebuild-command": REBUILD });
  expect(await errorsOf(lab)).toContain("This host builds by itself meanwhile");
});

test("roots follow a moved state directory, a rebuilt system is served as it is now, and failures name the builder", async () => {
  await using lab = await startWithBuilder();
  const [peer, { repository, url }] = [await lab.peer("anything"), await lab.builder.logs("starting")];
  const ask = (commit) =>
    peer.ask("deploy.build.web1", { action: "build", id: crypto.randomUUID(), repository, commit, attribute: "web1" });
  const nix = (...args) => run(["nix-store", ...args], { env: lab.env });
  const commit = await lab.repo.commit({ build: "mkdir -p $out; head -c 16 /dev/urandom > $out/random" });
  const { system } = (await ask(commit)).receipt;
  const narinfo = async () => (await fetch(`${url}/${hashOf(system)}.narinfo`)).text();

  await lab.builder.process.stop();
  renameSync(lab.path("builder"), lab.path("moved"));
  await lab.builder.start({ "state-dir": lab.path("moved") });
  await until(async () => (await narinfo()).includes("NarHash"));
  await nix("--gc");
  const before = await nix("--query", "--hash", system);

  for (const name of readdirSync(lab.path("moved/roots"))) rmSync(lab.path(`moved/roots/${name}`));
  await nix("--gc");
  await ask(commit);
  const after = await nix("--query", "--hash", system);
  expect(after).not.toBe(before);
  expect(await narinfo()).toContain(`NarHash: ${after}`);

  await run(["sh", "-c", 'chmod u+w "$1"; echo damaged > "$1"', "sh", `${system}/random`]);
  await nix("--verify", "--check-contents", "--repair");
  await ask(commit);
  const repaired = await nix("--query", "--hash", system);
  expect(repaired).not.toBe(after);
  expect(await narinfo()).toContain(`NarHash: ${repaired}`);

  const full = await lab.repo.commit({ build: "echo No space left on device; exit 1" });
  expect((await ask(full)).message).toContain("Free some disk space on the builder");
  const killed = await lab.repo.commit({ build: "kill -9 $PPID" });
  expect((await ask(killed)).message).toContain("The builder may have run out of memory");
  const dropped = await lab.repo.commit({ note: "dropped" });
  await lab.repo.commit({ note: "amended", from: lab.first });
  expect((await ask(dropped)).message).toContain("its branch was rewritten or deleted");
});

test("a garbage collection between an evaluation and its build costs another evaluation, and not for ever", async () => {
  await using lab = await startWithBuilder();
  const nixStore = Bun.which("nix-store");
  const collectWhile = (condition: string) => {
    // The evaluator roots the derivation until it has exited.
    const collect = `while [ -e "$2" ]; do ${nixStore} --gc 2>/dev/null; done`;
    const script = `case $2 in *.drv) if ${condition}; then ${collect}; fi ;; esac\nexec ${nixStore} "$@"`;
    lab.write("bin/nix-store", `#!/bin/sh\n${script}`, 0o755);
  };
  collectWhile(`mkdir ${lab.path("once")} 2>/dev/null`);
  expect([(await deployNew(lab, "new")).status, lab.hosts.web1.notes]).toEqual(["completed", all("new")]);
  expect(existsSync(lab.path("once"))).toBe(true);
  collectWhile("true");
  expect(await deployNew(lab, "never")).toMatchObject({ error: "build_failed", changed: false });
});

test("it fetches whole packs, so that a fetch that is cut leaves other builds no commit without its files", async () => {
  await using lab = await startWithBuilder();
  await lab.builder.process.stop();
  const flags = { "copy-to": `file://${lab.path("files")}`, "cache-url": `file://${lab.path("files")}` };
  await startBuilder(lab, flags, { ...lab.env, XDG_CACHE_HOME: lab.path("cache") });
  for (const note of ["A", "B"]) expect((await deployNew(lab, note)).status).toBe("completed");
  const found = (pattern: string) => [...new Bun.Glob(`cache/nix/gitv3/*/objects/${pattern}`).scanSync(lab.dir)];
  expect([found("pack/*.pack").length, found("??/*")]).toEqual([2, []]);
});

test("the repository's URL changes by way of the fallback, which the refusals of other orders name", async () => {
  await using lab = await startWithBuilder({ web1: { flags: { "confirm-timeout": "4" } } });
  const host = lab.hosts.web1;
  const moved = { "flake-url": `git+file://${lab.repo.bare}` };
  const deployFlags = async (note, flags) => {
    const gate = lab.gate();
    const result = deployNew(lab, { note, activate: gate.script });
    await gate.reached();
    await host.restart(flags);
    gate.open();
    return result;
  };
  const order = expect.stringContaining("together with --build-fallback, then move the builder");
  expect(await deployFlags("hosts first", moved)).toMatchObject({ error: "locked_out", message: order });
  expect(await lab.deploy("web1")).toMatchObject({ error: "invalid_receipt", message: order });

  await host.restart();
  const fallback = { ...moved, "build-fallback": true, "rebuild-command": REBUILD };
  expect((await deployFlags("with the fallback", fallback)).status).toBe("completed");
  expect((await deployNew(lab, "meanwhile")).warnings).toEqual([expect.stringContaining("built on this host")]);
  await lab.builder.restart(moved);
  expect((await deployFlags("without it", moved)).status).toBe("completed");
  expect([host.notes, host.actions]).toEqual([all("without it"), ["build"]]);
});
