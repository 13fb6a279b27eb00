import { expect, test } from "bun:test";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { run } from "../lab/processes.ts";

test.each(["empty", "missing"])("an older commit deploys though its object in the mirror is %s", async (damage) => {
  await using lab = await Lab.start();
  const commits: string[] = [];
  for (const note of ["a", "b", "c", "d", "e", "f", "g", "h"]) commits.push(await lab.repo.commit({ note }));
  expect(await lab.deploy("web1", "--branch", commits[1])).toMatchObject({ status: "completed" });

  const mirror = join(lab.hosts.web1.stateDir, "mirror.git");
  writeFileSync(join(mirror, "mark"), "");
  expect(await lab.deploy("web1", "--branch", "abcdef123456")).toMatchObject({ error: "invalid_revision" });
  expect(existsSync(join(mirror, "mark"))).toBe(true);

  const object = join(mirror, "objects", commits[0].slice(0, 2), commits[0].slice(2));
  rmSync(object);
  if (damage === "empty") writeFileSync(object, "");
  expect(await lab.deploy("web1", "--branch", commits[0])).toMatchObject({ status: "completed" });
  expect(lab.hosts.web1.notes.running).toBe("a");
});

test("an older commit deploys at the first try where git makes SHA-256 repositories by default", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const { web1 } = lab.hosts;
  web1.options.env = { GIT_DEFAULT_HASH: "sha256" };
  await web1.start();
  const older = await lab.repo.commit({ note: "older" });
  await lab.repo.commit({ note: "newer" });
  // As an earlier release left it.
  await run(["git", "init", "-q", "--bare", join(web1.stateDir, "mirror.git")], { env: web1.env });
  expect(await lab.deploy("web1", "--branch", older)).toMatchObject({ status: "completed" });
  expect(web1.notes.running).toBe("older");
  expect(web1.actions).toEqual(["build"]);
});

test("a SHA-256 repository is named as the cause, by a deploy and by doctor", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const dir = lab.path("git/sha256");
  await run(["git", "init", "-q", "-b", "master", "--object-format=sha256", dir], { env: lab.env });
  await run(["git", "-C", dir, "commit", "-q", "--allow-empty", "-m", "first"], { env: lab.env });
  await lab.hosts.web1.start({ "flake-url": lab.repo.flakeUrl.replace("hosts.git", "sha256") });
  const { error, message } = await lab.deploy("web1");
  expect(error).toBe("invalid_revision");
  expect(message).toMatch(/is a SHA-256 repository.*--object-format=sha1/s);
  expect((await lab.cli(["doctor"])).output).toContain("SHA-256");
});
