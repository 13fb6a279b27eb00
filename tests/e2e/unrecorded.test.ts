// A client that has no record of a job knows only what the hosts say.
import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";

const elsewhere = (lab, ...args) => lab.cli(args, { XDG_STATE_HOME: lab.path("elsewhere") });

test("a rollback by a deploy's id undoes its latest try", async () => {
  await using lab = await Lab.start();
  const peer = await lab.peer();
  const deploy = (id) => peer.ask("deploy.test.web1", { action: "switch", revision: "master", id });
  await lab.repo.commit({ note: "new" });
  await lab.repo.daemon.stop();
  expect((await deploy("the-deploy")).error).toBe("repository_unreachable");
  await lab.repo.serve();
  expect((await deploy("the-deploy-retry1")).status).toBe("completed");

  expect((await elsewhere(lab, "rollback", "deploy.test.web1", "--job", "the-deploy")).code).toBe(0);
  expect(lab.hosts.web1.notes.running).toBe("first");
});

test("a soaking rollout is not followed to a success, and its rollback passes over a host that has only built", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  await lab.repo.commit({ note: "new" });
  const client = lab.spawn(["deploy.test.all", "--canary", "1", "--soak", "10m"]);
  await client.prints("Soaking");
  const [, id] = /== Rollout (\S+)/.exec(client.stdout);
  const followed = await elsewhere(lab, "logs", "a", "--job", id, "--follow");
  expect([followed.code, followed.output]).toEqual([1, expect.stringContaining("has not had its second check")]);

  await client.stop("SIGINT");
  expect((await elsewhere(lab, "rollback", "deploy.test.all", "--job", id)).code).toBe(0);
  expect(lab.hosts.a.notes.running).toBe("first");
});

test("a rollback that a busy host has refused is not ok afterwards either", async () => {
  await using lab = await Lab.start({ a: {}, b: {} });
  await lab.repo.commit();
  await lab.cli(["deploy.test.all"]);
  const gate = lab.gate();
  await lab.repo.commit({ build: gate.script });
  lab.spawn(["build", "b"]);
  await gate.reached();
  const { id, hosts } = (await lab.cli(["rollback", "deploy.test.all", "--json"])).json;
  expect(hosts.map(({ error }) => error)).toEqual([null, "already_running"]);

  const status = await elsewhere(lab, "status", "deploy.test.all", "--job", id);
  expect([status.code, status.output]).toEqual([1, expect.stringContaining("It did not run on b")]);
});

test("an id that is used again for another commit or generation does not get the earlier success", async () => {
  await using lab = await Lab.start();
  const peer = await lab.peer();
  const ask = async (fields) => (await peer.ask("deploy.test.web1", fields)).error;
  const [one, two] = [await lab.repo.commit(), await lab.repo.commit()];
  const activate = (commit) => ask({ action: "activate", mode: "switch", revision: "master", id: "same", commit });
  expect([await activate(one), await activate(one), await activate(two)]).toEqual([null, null, "invalid_request"]);
  const rollback = (generation) => ask({ action: "rollback", id: "back", generation });
  expect([await rollback(1), await rollback(1), await rollback(2)]).toEqual([null, null, "invalid_request"]);
});
