import { expect, test } from "bun:test";
import { readdirSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { run } from "../lab/processes.ts";
import { deployNew, onWeb1 } from "../lab/scenes.ts";

const makeDefault = (lab: Lab, branch: string) =>
  lab.repo.git(`--git-dir=${lab.repo.bare}`, "symbolic-ref", "HEAD", `refs/heads/${branch}`);
const branchFinding = async (lab: Lab, ...args: string[]) =>
  (await lab.cli(["doctor", "--json", ...args])).json.findings.find(({ topic }) => topic === "branch");
const baseRequest = async (lab: Lab) =>
  (await lab.peer()).ask("deploy.test.web1", { action: "switch", revision: "master" });

test("with no branch named, master is deployed with a warning beside another default, and that one without it", async () => {
  await using lab = await Lab.start();
  const { web1 } = lab.hosts;
  expect((await lab.deploy("web1")).warnings).toBeUndefined();
  const push = (note: string) => lab.repo.commit({ note, branch: "main" });
  await push("on main");
  await makeDefault(lab, "main");

  const stale = expect.stringContaining(`Deploys take master, but the repository's default branch is "main"`);
  for (const result of [await lab.deploy("web1"), await lab.deploy("web1", "--batch", "1"), await baseRequest(lab)])
    expect(result).toMatchObject({ status: "completed", commit: lab.first, warnings: [stale] });
  expect(await branchFinding(lab)).toMatchObject({ level: "warning", message: stale });
  expect((await lab.deploy("web1", "--branch", "master")).warnings).toBeUndefined();
  expect(await branchFinding(lab, "--branch", "main")).toMatchObject({ level: "ok", message: "deploys take main" });

  await lab.repo.git("push", "origin", ":refs/heads/master");
  const mcp = await lab.mcp();
  const call = async (name: string, more = {}) =>
    (await mcp.callTool({ name, arguments: { hostname: "web1", ...more } })).structuredContent;
  const refused = { error: "invalid_revision", message: expect.stringContaining('Its default branch is "main"') };
  expect(await lab.deploy("web1", "--branch", "master")).toMatchObject(refused);
  expect(await baseRequest(lab)).toMatchObject(refused);
  expect((await call("deploy", { branch: "master" })).ok).toBe(false);
  const fromEnvironment = await lab.cli(["deploy.test.web1", "--json"], { HOMELAB_DEPLOY_BRANCH: "master" });
  expect(fromEnvironment.json.hosts[0]).toMatchObject(refused);
  expect((await branchFinding(lab, "--branch", "master")).level).toBe("warning");
  expect(web1.notes.running).toBe("first");

  expect(await branchFinding(lab)).toMatchObject({ level: "ok", message: "deploys take main" });
  expect((await lab.deploy("web1")).warnings).toEqual(["master is gone, so this is the default branch, main."]);
  expect(web1.notes.running).toBe("on main");
  expect((await onWeb1(lab, "history")).jobs[0].revision).toBe("main");

  const commit = await push("rolled out");
  for (const command of ["plan", "build"])
    expect(await onWeb1(lab, command)).toMatchObject({ status: "completed", commit });
  const rolledOut = await lab.deploy("web1", "--batch", "1");
  expect([rolledOut.warnings, web1.notes.running]).toEqual([undefined, "rolled out"]);
  await push("by an assistant");
  expect([(await call("plan")).ok, (await call("deploy")).ok, web1.notes.running]).toEqual([
    true,
    true,
    "by an assistant",
  ]);
});

test("a ref in the flake URL is warned of, and a branch named a+b deploys by its hash", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await lab.hosts.web1.start({ "flake-url": `${lab.repo.flakeUrl}?ref=stable` });
  await lab.repo.commit({ branch: "stable" });
  const ignored = expect.stringContaining(`Deploys take master, and ignore the flake URL's "stable"`);
  expect(await lab.deploy("web1")).toMatchObject({ commit: lab.first, warnings: [ignored] });
  expect(await branchFinding(lab)).toMatchObject({ level: "warning", message: ignored });
  expect((await lab.deploy("web1", "--branch", "stable")).warnings).toBeUndefined();

  const commit = await lab.repo.commit({ note: "plus", branch: "a+b" });
  const refused = await lab.cli(["deploy.test.web1", "--branch", "a+b"]);
  expect([refused.code, refused.stderr.replace(/\s+/g, " ")]).toEqual([
    2,
    expect.stringContaining("deploy it by its hash"),
  ]);
  expect(await lab.deploy("web1", "--branch", commit)).toMatchObject({ status: "completed", commit });
  expect(lab.hosts.web1.notes.running).toBe("plus");
});

test.each(["", "?shallow=1"])("plan says that the branch was rewritten (URL%s)", async (query) => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await lab.hosts.web1.start({ "flake-url": `${lab.repo.flakeUrl}${query}` });
  const { commit } = await deployNew(lab, "dropped");
  await lab.repo.commit({ note: "forced", from: lab.first });
  const { stdout } = await lab.cli(["plan", "deploy.test.web1"]);
  expect(stdout).toContain(`The branch was rewritten: the running ${commit.slice(0, 8)} is no longer on master`);
  expect(stdout).not.toContain("no deploy of ours");
});

test("with shallow=1, plan fetches no more history than it lists, and keeps none", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  for (let n = 0; n < 8; n++) await lab.repo.commit();
  await lab.hosts.web1.start({ "flake-url": `${lab.repo.flakeUrl}?shallow=1` });
  await deployNew(lab, "running");
  const added = [];
  for (const note of ["a", "b", "c"]) added.unshift(`+ ${(await lab.repo.commit({ note })).slice(0, 8)} ${note}`);
  // Built first, so that only the plan's own fetch meets the hole below.
  await onWeb1(lab, "build");
  await run(["rm", `${lab.repo.bare}/objects/${lab.first.slice(0, 2)}/${lab.first.slice(2)}`]);

  const { plan, warnings } = await onWeb1(lab, "plan");
  expect([plan.commits, plan.commits_note, warnings]).toEqual([added, undefined, undefined]);
  const kept = readdirSync(lab.hosts.web1.stateDir, { recursive: true });
  expect(kept.filter((path) => path.includes(".git"))).toEqual([]);
});
