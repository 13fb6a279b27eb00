import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { revisionsOfEveryKind } from "../lab/revisions.ts";

test.each(["git://", "git+file://"])("every kind of revision deploys the commit meant from %s", async (scheme) => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await lab.hosts.web1.start(scheme === "git://" ? {} : { "flake-url": `git+file://${lab.repo.bare}` });
  for (const { revision, commit, note } of await revisionsOfEveryKind(lab.repo)) {
    const result = await lab.deploy("web1", "--branch", revision, "--force");
    expect({ revision, ...result }).toMatchObject({ revision, status: "completed", commit });
    expect(lab.hosts.web1.notes.running).toBe(note);
  }
});

test("a push, a force push and a moved tag count at once", async () => {
  await using lab = await Lab.start();
  for (const change of [{ note: "pushed" }, { note: "pushed again" }, { note: "forced", from: lab.first }]) {
    await lab.repo.commit(change);
    await lab.deploy("web1");
    expect(lab.hosts.web1.notes.running).toBe(change.note);
  }
  for (const note of ["tagged", "tag moved"]) {
    await lab.repo.tag("stable", await lab.repo.commit({ note, branch: "side", from: lab.first }), { annotated: true });
    await lab.deploy("web1", "--branch", "stable");
    expect(lab.hosts.web1.notes.running).toBe(note);
  }
});

test("a flake URL keeps its dir, and its own ref and rev do not win", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await lab.hosts.web1.start({ "flake-url": `${lab.repo.flakeUrl}?ref=master&dir=fleet&rev=${lab.first}` });
  await lab.repo.commit({ note: "in a subdirectory", dir: "fleet", branch: "next" });
  expect((await lab.deploy("web1", "--branch", "next")).status).toBe("completed");
  expect(lab.hosts.web1.notes.running).toBe("in a subdirectory");
});

test("revisions that mean no commit, or two, are refused before anything runs", async () => {
  await using lab = await Lab.start();
  const refusal = async (revision) => {
    const result = await lab.deploy("web1", "--branch", revision);
    expect(result).toMatchObject({ status: "rejected", error: "invalid_revision" });
    return result.message;
  };
  const dropped = await lab.repo.commit({ branch: "feature/login" });
  await lab.repo.commit({ branch: "feature/login" });
  expect(await refusal("login")).toContain('No branch or tag "login"');
  expect(await refusal("feature/logn")).toContain("Did you mean feature/login?");
  expect(await refusal("main")).toContain('Its default branch is "master": pass --branch master');
  expect(await refusal("0".repeat(40))).toContain("No branch, tag or commit");
  expect(await refusal(await lab.repo.git("rev-parse", "HEAD^{tree}"))).toContain("No branch, tag or commit");

  await lab.repo.tag("feature/login", lab.first);
  expect(await refusal("feature/login")).toContain("Say refs/heads/feature/login or refs/tags/feature/login");

  // By now the mirror holds this commit, which no branch reaches any more.
  await lab.repo.git("push", "origin", ":refs/heads/feature/login");
  expect(await refusal(dropped)).toContain("No branch, tag or commit");
  expect(lab.hosts.web1.rebuilds).toEqual([]);
});

test("a branch named like a full hash cannot stand in for that commit", async () => {
  await using lab = await Lab.start();
  const meant = await lab.repo.commit({ note: "meant" });
  const impostor = await lab.repo.commit({ note: "impostor" });
  await lab.repo.git("push", "origin", `${impostor}:refs/heads/${meant}`);
  expect((await lab.deploy("web1", "--branch", meant)).commit).toBe(meant);
  expect(lab.hosts.web1.notes.running).toBe("meant");
});

test("a repository that is down is named as that, though Nix has a cached copy", async () => {
  await using lab = await Lab.start();
  await lab.deploy("web1", "--force");
  await lab.repo.daemon.stop();
  const result = await lab.deploy("web1");
  expect(result).toMatchObject({ status: "rejected", error: "repository_unreachable" });
  expect(result.message).toContain("Connection refused");
});

test("a private repository does not prompt, and its credentials stay out of replies, logs and state", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await using forge = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch: () => new Response("", { status: 401, headers: { "WWW-Authenticate": "Basic" } }),
  });
  for (const credentials of ["", "ci:s3cr3t@"]) {
    await lab.hosts.web1.start({
      "flake-url": `git+http://${credentials}127.0.0.1:${forge.port}/hosts.git`,
      "log-level": "debug",
    });
    const result = await lab.deploy("web1");
    expect(result.error).toBe("repository_unreachable");
    expect(result.message).toContain("access-tokens");
    expect(result.message + (await lab.hosts.web1.listener.stop()).stderr).not.toContain("s3cr3t");
  }
  expect(Bun.spawnSync(["grep", "-r", "s3cr3t", lab.hosts.web1.stateDir]).exitCode).toBe(1);
});
