import { expect, test } from "bun:test";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { until } from "../lab/wait.ts";

const SHORTENED = expect.stringContaining("max_payload");
// Three bytes a character, and nearly as long as a line may be.
const WIDE = "語".repeat(985);
const LINES = Array.from({ length: 1500 }, (_, n) => `line ${n} ${n % 50 === 0 ? WIDE : '"quoted" '.repeat(5)}.`);
const ownLines = (text: string) => text.match(/line \d+ .*\./g);

test("every command works with a max_payload of 64KB and of 8KB, and below that doctor names the floor", async () => {
  const ill = Array.from({ length: 12 }, (_, n) => `test ! -e "$ILL" || { echo ${n} ${WIDE}; false; }`);
  await using lab = await Lab.start({ web1: { stopped: true } });
  const host = lab.hosts.web1;
  const firstSystem = host.running;
  host.options.env = { ILL: lab.path("ill") };
  host.options.flags = { "health-command": ill.map((command) => command.replace(WIDE, '$(cat "$ILL")')) };
  const output = lab.write("output", `${LINES.join("\n")}\n`);
  const json = async (...args) => (await lab.cli([...args, "web1", "--json"])).json.hosts[0];
  const limit = async (size) => {
    await host.listener?.stop();
    lab.nats.extraConfig = `max_payload: ${size}`;
    await lab.nats.restart();
    await host.start();
  };
  const expectNoError = () => expect(host.listener.stderr).not.toMatch(/internal_error|relay_failed|disconnected/);

  for (const size of ["64KB", "8KB"]) {
    await limit(size);
    await lab.repo.commit({ activate: `cat ${output}` });
    const verbose = await lab.cli(["deploy.test.web1", "--verbose"]);
    expect([verbose.code, ownLines(verbose.stdout)]).toEqual([0, LINES]);
    expect(ownLines((await lab.cli(["logs", "web1"])).stdout)).toEqual(LINES);
    expectNoError();
  }
  const peer = await lab.peer();
  const tail = await peer.ask("deploy.test.web1", { action: "log", tail: 200 });
  expect([ownLines(tail.lines.join("\n")).at(-1), tail.warnings]).toEqual([LINES.at(-1), [SHORTENED]]);

  await lab.repo.commit({ packages: Array.from({ length: 300 }, (_, n) => `a-package-with-a-long-name${n}x-1.0`) });
  const planned = await json("plan");
  expect([planned.plan.packages.at(-1), planned.warnings]).toEqual([
    expect.stringMatching(/and \d+ more/),
    [SHORTENED],
  ]);

  expect((await lab.deploy("web1", "--batch", "1")).status).toBe("completed");

  await lab.repo.commit({ evalError: `the start ${`${WIDE}\n`.repeat(12)}the end` });
  const failed = await lab.deploy("web1");
  expect([failed.error, failed.message]).toEqual(["build_failed", expect.stringMatching(/start.*max_payload.*end/s)]);
  expect((await json("logs", "--follow")).error).toBe("build_failed");
  for (let n = 0; n < 20; n++) await peer.ask("deploy.test.web1", { action: "switch", revision: `absent-${n}` });
  const history = await json("history", "--limit", "100");
  expect([history.jobs[0].revision, history.warnings]).toEqual(["absent-19", [SHORTENED]]);
  expect((await json("history", "--job", failed.id)).jobs[0].error).toBe("build_failed");

  const profiles = join(host.root, "nix/var/nix/profiles");
  for (let n = 100; n < 200; n++) symlinkSync(firstSystem, join(profiles, `system-${n}-link`));
  const { generations, warnings } = await json("generations");
  expect([generations.find((each) => each.running).number, generations.at(-1).number, warnings]).toEqual([
    host.generation,
    199,
    [SHORTENED],
  ]);
  expect((await json("status")).status).toBe("completed");
  lab.write("ill", WIDE);
  const health = await json("health");
  expect([health.error, health.warnings]).toEqual(["health_check_failed", [SHORTENED]]);
  expectNoError();

  await limit("2KB");
  expect((await lab.cli(["doctor"])).stdout).toMatch(/only 2 KiB.*least that works is 8KB/s);
  expect((await lab.deploy("web1")).error).toBe("build_failed");
  expectNoError();
});

test("doctor names each subject that NATS denies a host, until NATS is mended", async () => {
  await using lab = await Lab.start({ web1: { role: "web", stopped: true } });
  const allow = (...subjects) =>
    lab.nats.addUser("listener", {
      publish: ["deploy.responses.>"],
      subscribe: ["deploy.discover", "deploy.test.web1", ...subjects],
    });
  const finding = async () =>
    (await lab.cli(["doctor", "--json"])).json.findings.find(({ topic }) => topic === "subjects");
  const reload = async (nth) => {
    lab.nats.reload();
    await until(() => lab.nats.process.stderr.split("Reloaded server configuration").length > nth);
  };
  allow();
  await lab.nats.restart();
  await lab.hosts.web1.start();
  expect(await finding()).toMatchObject({
    level: "error",
    message: expect.stringMatching(/to deploy.test.all, deploy.test.role.web,.*\nAllow that for the key U\w{55}/),
  });

  allow("deploy.test.all", "deploy.test.role.web");
  await reload(1);
  expect((await finding()).level).toBe("ok");
  allow("deploy.test.all");
  await reload(2);
  expect((await finding()).message).toContain("subscribe to deploy.test.role.web,");
});
