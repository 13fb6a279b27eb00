import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { chmodSync, existsSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { Process, run } from "../lab/processes.ts";
import { startBreakableProxy } from "../lab/proxy.ts";
import { describeUnless } from "../lab/skip.ts";

const IMAGE = process.env.TEST_HOST_IMAGE;
/** The newer Nix of the systemd hosts' image, run in place. It would take the loader for its own build hook. */
const IMAGE_NIX = `#!/bin/sh
[ "$1" = __build-remote ] || set -- --option build-hook "$0 __build-remote" "$@"
loader=$(echo ${IMAGE}/usr/lib/*-linux-gnu/ld-linux-*.so.?)
exec "$loader" --library-path "\${loader%/*}:${IMAGE}/usr/lib" ${IMAGE}/usr/bin/nix "$@"
`;

function cached(lab: Lab, pattern: string): string[] {
  const cwd = join(lab.hosts.web1.root, "home/.cache/nix");
  return [...new Bun.Glob(pattern).scanSync({ cwd, absolute: true })];
}

/** The lab's first install has left another one, for a file URL. */
function repositoryOf(lab: Lab): string {
  return dirname(cached(lab, "gitv3/*/FETCH_HEAD").find((file) => readFileSync(file, "utf8").includes("git://")));
}

function overwrite(files: string[], change: (old: Buffer) => Buffer | string = () => ""): void {
  expect(files).not.toBeEmpty();
  for (const file of files) {
    chmodSync(file, 0o644);
    writeFileSync(file, change(readFileSync(file)));
  }
}

async function deploys(lab: Lab, note: string, branch = "master"): Promise<string> {
  await lab.repo.commit({ note, branch });
  return completes(lab, note, "--branch", branch);
}

/** Returns the warnings. */
async function completes(lab: Lab, note: string, ...args: string[]): Promise<string> {
  const { status, message, warnings = [] } = await lab.deploy("web1", ...args);
  expect(status, message).toBe("completed");
  expect(lab.hosts.web1.notes.running).toBe(note);
  return warnings.join("\n");
}

/** Commits a system that fetches an input only in the midst of its evaluation. */
async function commitWithInput(lab: Lab, note: string, input: string): Promise<void> {
  await lab.repo.commit({ note });
  const flake = join(lab.repo.work, "flake.nix");
  const read = `input = builtins.readFile (builtins.fetchTree { ${input} } + "/file");`;
  overwrite([flake], (old) => `${old}`.replace("inherit (config) note;", `inherit (config) note; ${read}`));
  await lab.repo.git("commit", "-qam", "Add an input");
  await lab.repo.git("push", "-q", "origin", "master");
}

const builds = (lab: Lab): number => lab.hosts.web1.actions.filter((action) => action === "build").length;
const collectGarbage = (lab: Lab): Promise<string> => run(["nix-store", "--gc"], { env: lab.env });

for (const [name, tools, skip] of [
  ["this machine's Nix", {}, false],
  ["the image's Nix", { nix: IMAGE_NIX }, !IMAGE && "TEST_HOST_IMAGE is not set"],
] as const) {
  describeUnless(skip, `with ${name},`, () => {
    const start = (): Promise<Lab> => Lab.start({ web1: {} }, { tools });

    test.each([
      ["empty objects", "gitv3/*/objects/??/*", () => ""],
      ["an empty HEAD", "gitv3/*/HEAD", () => ""],
      ["a zeroed git config", "gitv3/*/config", (old) => old.fill(0)],
      ["a zeroed fetcher database", "fetcher-cache-*.sqlite", (old) => old.fill(0)],
      ["a zeroed table in the fetcher database", "fetcher-cache-*.sqlite", (old) => old.fill(0, 4096)],
    ])("a deploy clears a cache with %s, and no other", async (_, pattern, change) => {
      await using lab = await start();
      await deploys(lab, "before");
      const inGit = pattern.startsWith("git");
      const others = [...cached(lab, inGit ? "*.sqlite" : "gitv3/*/objects/??/*"), ...cached(lab, "eval-*/*.sqlite")];
      overwrite(cached(lab, pattern), change);
      expect(await deploys(lab, "after")).toContain(`removed a damaged ${inGit ? "git repository" : "database"}`);
      expect(others.filter((file) => !existsSync(file))).toEqual([]);
    });

    test("a new commit is fetched without the history before it, and without git's counters in the log", async () => {
      await using lab = await start();
      const proxy = await startBreakableProxy(lab, lab.repo.port);
      await lab.hosts.web1.restart({ "flake-url": `git://127.0.0.1:${proxy.port}/hosts.git` });
      writeFileSync(join(lab.repo.work, "photo"), randomBytes(1_000_000));
      await deploys(lab, "before");
      const first = proxy.bytesBack;
      await deploys(lab, "after");
      await deploys(lab, "on a branch", "other");
      expect(first).toBeGreaterThan(1_000_000);
      expect(proxy.bytesBack - first).toBeLessThan(100_000);
      const { stdout } = await lab.cli(["logs", "web1", "--tier", "test"]);
      expect(stdout).toContain("activating the configuration");
      expect(stdout).not.toContain("objects:");
    });

    test("half-written objects, on which Nix may hang, cost one timeout at most", async () => {
      await using lab = await start();
      await deploys(lab, "before");
      overwrite(cached(lab, "gitv3/*/objects/??/*"), (old) => old.subarray(0, 20));
      await lab.repo.commit({ note: "after" });
      await lab.hosts.web1.restart({ timeout: "10" });
      expect((await lab.deploy("web1")).warnings.join()).toContain("removed a damaged git repository");
      await lab.hosts.web1.restart();
      expect(await completes(lab, "after")).toBe("");
    });

    test("a deploy gets past a fetch that was killed between a commit and its files", async () => {
      await using lab = await start();
      await deploys(lab, "before");
      const commit = await lab.repo.commit({ note: "after" });
      const text = `${await lab.repo.git("cat-file", "commit", commit)}\n`;
      const store = ["git", `--git-dir=${repositoryOf(lab)}`, "hash-object", "-w", "-t", "commit", "--stdin"];
      expect(await run(store, { env: lab.env, input: text })).toBe(commit);
      await completes(lab, "after");
    });

    test("a stale lock, an empty ref or a deleted branch in the way costs neither a deploy nor the cache", async () => {
      await using lab = await start();
      await deploys(lab, "fix", "fix");
      const repository = repositoryOf(lab);
      const objects = cached(lab, "gitv3/*/objects/??/*");
      for (const [old, branch] of [
        ["fix", "fix/dns"],
        ["fix/dns", "fix"],
      ]) {
        await lab.repo.git("branch", "-m", old, branch);
        await lab.repo.git("push", "-q", "origin", `:${old}`);
        await deploys(lab, `renamed to ${branch}`, branch);
      }
      writeFileSync(join(repository, "refs/heads/locked.lock"), "");
      await deploys(lab, "locked", "locked");
      writeFileSync(join(repository, "refs/heads/emptied"), "");
      await deploys(lab, "other", "other");
      expect(objects.filter((file) => !existsSync(file))).toEqual([]);
    });

    test("a damaged git input is fetched again, though Nix has cached the failure", async () => {
      await using lab = await start();
      const git = (...args: string[]) => run(["git", "-C", lab.path("git/input"), ...args], { env: lab.env });
      lab.write("git/input/file", "text");
      await git("init", "-q", "-b", "master");
      await git("add", "file");
      await git("commit", "-qm", "first");
      const [url, rev] = [lab.repo.flakeUrl.replace("hosts.git", "input"), await git("rev-parse", "HEAD")];
      const input = `type = "git"; url = "${url}"; ref = "master"; rev = "${rev}";`;
      await commitWithInput(lab, "before", input);
      await completes(lab, "before");
      await collectGarbage(lab);
      overwrite(cached(lab, `gitv3/*/objects/${rev.slice(0, 2)}/${rev.slice(2)}`));
      await commitWithInput(lab, "after", input);
      expect((await completes(lab, "after")).match(/removed/g)).toHaveLength(1);
    });

    test("a deploy gets past a damaged cache of tarballs, where Nix keeps one", async () => {
      await using lab = await start();
      const dir = dirname(lab.write("input/file", "text"));
      await run(["tar", "czf", `${dir}.tar.gz`, "-C", lab.dir, "input"]);
      const hash = await run(["nix", "hash", "path", dir], { env: lab.env });
      const input = `type = "tarball"; url = "file://${dir}.tar.gz"; narHash = "${hash}";`;
      await commitWithInput(lab, "before", input);
      await completes(lab, "before");
      await lab.repo.commit({ evalError: "a typo" });
      expect((await lab.deploy("web1")).warnings ?? []).toEqual([]);
      await collectGarbage(lab);
      for (const pack of cached(lab, "tarball-cache*/objects/pack/*.pack"))
        overwrite([pack], (old) => old.fill(0, 16, old.length - 20));
      await commitWithInput(lab, "after", input);
      await completes(lab, "after");
    });

    test.each(["", "?shallow=1"])("an ordinary failure is built once, and keeps every cache (URL%s)", async (query) => {
      await using lab = await start();
      await lab.hosts.web1.restart({ "flake-url": lab.repo.flakeUrl + query });
      await deploys(lab, "before");
      const files = cached(lab, "**/*").filter((file) => !/-(wal|shm)$/.test(file));
      await lab.repo.commit({ evalError: "object file is empty; SQLite database is malformed" });
      expect(await lab.deploy("web1")).toMatchObject({ error: "build_failed" });
      // Not even real damage is a reason to run a failed builder again.
      writeFileSync(join(repositoryOf(lab), "packed-refs.lock"), "");
      await lab.repo.commit({ build: "exit 1" });
      expect(await lab.deploy("web1")).toMatchObject({ error: "build_failed" });
      expect(builds(lab)).toBe(3);
      expect(files.filter((file) => !existsSync(file))).toEqual([]);
    });
  });
}

test("a damaged cache is left alone while it is in use, or is a link to somewhere else", async () => {
  await using lab = await Lab.start();
  await deploys(lab, "before");
  const repository = repositoryOf(lab);
  overwrite([join(repository, "HEAD")]);
  await lab.repo.commit({ note: "after" });

  const user = new Process(["sleep", "120"], { env: lab.env, cwd: repository });
  expect(await lab.deploy("web1")).toMatchObject({ error: "build_failed" });
  await user.stop();

  renameSync(repository, lab.path("elsewhere"));
  symlinkSync(lab.path("elsewhere"), repository);
  expect(await lab.deploy("web1")).toMatchObject({ error: "build_failed" });
  expect(builds(lab)).toBe(3);

  rmSync(repository);
  renameSync(lab.path("elsewhere"), repository);
  await completes(lab, "after");
});

test("a cache under XDG_CACHE_HOME that git made for SHA-256 is replaced", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  lab.hosts.web1.options.env = { XDG_CACHE_HOME: lab.path("cache") };
  await lab.hosts.web1.start();
  await deploys(lab, "before");
  const [config] = new Bun.Glob("cache/nix/gitv3/*/config").scanSync({ cwd: lab.dir, absolute: true });
  rmSync(dirname(config), { recursive: true });
  await run(["git", "init", "-q", "--bare", "--object-format=sha256", dirname(config)], { env: lab.env });
  expect(await deploys(lab, "after")).toContain("removed a damaged git repository");
});
