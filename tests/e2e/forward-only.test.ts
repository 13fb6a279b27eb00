import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { all, onWeb1 } from "../lab/scenes.ts";

test("no late or repeated event takes a host backwards, or undoes what an admin has done", async () => {
  await using lab = await Lab.start();
  const [host, peer] = [lab.hosts.web1, await lab.peer()];
  const event = (commit: string) =>
    peer.ask("deploy.test.web1", {
      action: "activate",
      mode: "switch",
      revision: "master",
      commit,
      forward_only: true,
    });
  const refuses = async (commit: string, why: string) => {
    const before = host.notes;
    expect(await event(commit)).toMatchObject({ error: "superseded", message: expect.stringContaining(why) });
    expect(host.notes).toEqual(before);
  };
  const takes = async (commit: string, note: string) => {
    const reply = await event(commit);
    expect([reply.error, host.notes]).toEqual([null, all(note)]);
    return reply;
  };
  const commits = [];
  for (const note of ["A", "B", "C"]) commits.push(await lab.repo.commit({ note }));
  const [a, b, c] = commits;

  await host.rebuildByHand("switch", b);
  await refuses(a, "not known");
  await lab.deploy("web1", "--branch", lab.first);
  await takes(a, "A");
  await takes(c, "C");
  await refuses(b, "does not come before");

  await onWeb1(lab, "rollback");
  await refuses(b, "taken back");
  await refuses(c, "rolled back");
  const d = await lab.repo.commit({ note: "D" });
  await refuses(c, "taken back");

  // A rollout's own undo is no admin's decision.
  const { id } = await takes(d, "D");
  await peer.ask("deploy.test.web1", { action: "rollback", undo: id });
  await takes(d, "D");
  await host.rebuildByHand("switch", a);
  await refuses(d, "by hand");

  await lab.repo.commit({ branch: "experiment", note: "experiment" });
  await lab.deploy("web1", "--branch", "experiment");
  await refuses(d, "the later");
  const [e, f] = [await lab.repo.commit({ note: "E" }), await lab.repo.commit({ note: "F" })];
  await refuses(e, "does not come before");
  await takes(f, "F");

  // A force push is meant, even to a commit that was once rolled back.
  await lab.repo.git("push", "-q", "--force", "origin", `${c}:refs/heads/master`);
  await takes(c, "C");
});
