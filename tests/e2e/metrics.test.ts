import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { freePort, Process, REPOSITORY, run } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

test("metrics count each deploy once across restarts, pass promtool, and reach a real Prometheus", async () => {
  const [port, prometheusPort] = [await freePort(), await freePort()];
  await using lab = await Lab.start({ web1: { flags: { "metrics-address": `${port}` } } });
  const [host, gate] = [lab.hosts.web1, lab.gate()];
  expect((await host.logs("metrics")).url).toBe(`http://127.0.0.1:${port}/metrics`);
  const scrape = async () => (await fetch(`http://127.0.0.1:${port}/metrics`, { keepalive: false })).text();

  const commit = await lab.repo.commit({ kernel: "6.12", activate: gate.script });
  const result = lab.deploy("web1");
  await gate.reached();
  expect(await scrape()).toContain("homelab_deploy_job_running 1\n");
  await host.restart();
  gate.open();
  await result;
  await scrape();
  await lab.repo.commit({ activate: "exit 2" });
  await lab.deploy("web1");
  await host.restart();
  await (await lab.peer()).ask("deploy.test.web1", { action: "made-up" });

  const text = await scrape();
  await run(["promtool", "check", "metrics"], { input: text, env: lab.env });
  expect(text.replaceAll("homelab_deploy_", "").split("\n")).toEqual(
    expect.arrayContaining([
      'deploys_total{action="switch",status="completed",error=""} 1',
      'deploys_total{action="switch",status="failed",error="build_failed"} 1',
      'refusals_total{error="invalid_action"} 1',
      'rollbacks_total{result="succeeded"} 1',
      'phase_duration_seconds_count{phase="build"} 2',
      "job_running 0",
      "last_deploy_failed 1",
      "reboot_required 1",
      "nats_connected 1",
    ]),
  );
  expect(text).not.toContain("made-up");
  expect(Number(/^homelab_deploy_last_success_timestamp_seconds (.*)/m.exec(text)[1])).toBeWithin(
    Date.now() / 1000 - 600,
    Date.now() / 1000,
  );
  for (const [name] of readFileSync(`${REPOSITORY}/nix/prometheus/alerts.yml`, "utf8").matchAll(
    /homelab_deploy_(?!builder_)\w+/g,
  ))
    expect(text).toContain(`\n${name}`);

  const config = lab.write(
    "prometheus.yml",
    JSON.stringify({
      scrape_configs: [
        { job_name: "hosts", scrape_interval: "1s", static_configs: [{ targets: [`127.0.0.1:${port}`] }] },
      ],
    }),
  );
  const flags = [
    `--config.file=${config}`,
    `--storage.tsdb.path=${lab.path("tsdb")}`,
    `--web.listen-address=127.0.0.1:${prometheusPort}`,
  ];
  await new Process(["prometheus", ...flags], { env: lab.env }).prints("ready to receive");
  const query = async () =>
    (await (await fetch(`http://127.0.0.1:${prometheusPort}/api/v1/query?query=homelab_deploy_info`)).json()).data
      .result[0];
  expect((await until(query)).metric).toMatchObject({ commit, hostname: "web1" });

  await lab.nats.stop();
  await until(async () => (await scrape()).includes("homelab_deploy_nats_connected 0"));
  expect((await fetch(`http://127.0.0.1:${port}/`)).status).toBe(404);
});

test("a rollout whose build fails counts as a failed deploy", async () => {
  await using lab = await Lab.start({ web1: { flags: { "metrics-address": "0" } } });
  await lab.repo.commit({ build: "exit 1" });
  await lab.deploy("web1", "--canary", "1");
  expect(await (await fetch((await lab.hosts.web1.logs("metrics")).url)).text()).toContain(
    "homelab_deploy_last_deploy_failed 1\n",
  );
});

test("a host whose metrics address is taken says so, and still deploys", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  await lab.hosts.web1.start({ "metrics-address": `127.0.0.1:${lab.nats.port}` });
  expect((await lab.hosts.web1.logs("metrics_failed")).message).toContain("in use");
  expect((await lab.deploy("web1")).status).toBe("completed");
});

test("the alert rules pass their promtool tests", async () => {
  expect(
    await run(["promtool", "test", "rules", "alerts.test.yml"], { cwd: `${REPOSITORY}/tests/prometheus` }),
  ).toContain("SUCCESS");
});
