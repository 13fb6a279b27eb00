// The files under v1/ are what a release has stored. They never change: a later format gets a directory of its own.
import { expect, test } from "bun:test";
import { cpSync, readFileSync } from "node:fs";
import { Backlog } from "../../apps/deploy/src/webhook/backlog.ts";
import { JournalFile } from "../../apps/listener/src/state/journal/journal-file.ts";
import { replay } from "../../apps/listener/src/state/journal/past.ts";
import { Lab } from "../lab/lab.ts";

test("a state directory and sightings of format version 1 open whole", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const host = lab.hosts.web1;
  cpSync(`${import.meta.dir}/v1/listener`, host.stateDir, { recursive: true });
  const sightings = readFileSync(`${import.meta.dir}/v1/client/seen-hosts.json`, "utf8");
  lab.write(
    "home/.local/state/homelab-deploy/seen-hosts.json",
    sightings.replace("nats://nats.example.com:4222", lab.nats.url),
  );
  expect((await lab.cli(["hosts", "--json"])).json.missing).toEqual(["web1"]);

  await host.start({ "metrics-address": "0", "trusted-key": lab.nats.publicKeys.get("admin") });
  expect((await lab.cli(["history", "--json"])).json.hosts[0].jobs).toMatchObject([
    { id: "first-job", status: "completed", generation: 2, requester: { name: "admin" } },
  ]);
  expect((await lab.cli(["logs"])).stdout).toContain("web1 | restarting nginx");
  expect((await lab.cli(["status", "--json"])).json.hosts).toMatchObject([
    { lock: { reason: "On holiday" }, switched_by_hand: true, unsettled: false },
  ]);
  expect(await (await fetch((await host.logs("metrics")).url)).text()).toContain('status="completed",error=""} 1\n');
  await lab.cli(["unlock", "web1"]);
  expect((await lab.deploy("web1")).status).toBe("completed");
});

test("a journal of format version 1 opens whole", () => {
  const file = new JournalFile(`${import.meta.dir}/v1/journal.jsonl`);
  const lines = readFileSync(file.path, "utf8").trim().split("\n");
  expect(file.read().map((entry) => ({ version: 1, ...entry }))).toMatchObject(lines.map((line) => JSON.parse(line)));
  expect(replay(file.read()).moves.map(({ job, to }) => [job !== null, to.generation])).toEqual([
    [true, 2],
    [true, 3],
    [false, 4],
  ]);
});

test("a rollout's record and a webhook's backlog of format version 1 open whole", async () => {
  await using lab = await Lab.start({});
  const sample = (name) => readFileSync(`${import.meta.dir}/v1/client/${name}`, "utf8");
  const record = sample("rollout.jsonl").replace("nats://nats.example.com:4222", lab.nats.url);
  const { id } = JSON.parse(record.split("\n")[0]);
  lab.write(`home/.local/state/homelab-deploy/rollouts/${id}.jsonl`, record);
  expect((await lab.cli(["status", "--job", id, "--json"])).json).toMatchObject({
    ok: false,
    hosts: [
      { hostname: "a", status: "completed" },
      { hostname: "b", rolled_back: true },
    ],
    error: expect.stringContaining("--max-failures"),
  });

  lab.write("state/webhook-backlog.json", sample("webhook-backlog.json"));
  expect(new Backlog(lab.path("state")).read()).toEqual({
    pushes: [{ hook: "KEY", attempts: 0 }],
    handled: { KEY: [{ commit: "a".repeat(40) }] },
  });
});
