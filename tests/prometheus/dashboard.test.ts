import { expect, test } from "bun:test";
import dashboard from "../../nix/prometheus/dashboard.json";
import { startWithBuilder } from "../lab/builder.ts";
import { freePort, Process, REPOSITORY } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

test("each query of the dashboard tells the truth about a real fleet, and a dead listener raises its alert", async () => {
  const addresses = [];
  while (addresses.length < 5) addresses.push(`127.0.0.1:${await freePort()}`);
  const [web1, web2, ns1, builder, prometheus] = addresses;
  const at = (address: string) => ({ "metrics-address": address });
  await using lab = await startWithBuilder(
    { web1: { flags: at(web1) }, web2: { flags: at(web2) }, ns1: { tier: "prod", flags: at(ns1) } },
    at(builder),
  );
  const config = {
    global: { scrape_interval: "500ms", evaluation_interval: "500ms" },
    rule_files: [`${REPOSITORY}/nix/prometheus/alerts.yml`],
    scrape_configs: [{ job_name: "hosts", static_configs: [{ targets: [web1, web2, ns1, builder] }] }],
  };
  const flags = [
    `--config.file=${lab.write("prometheus.yml", JSON.stringify(config))}`,
    `--storage.tsdb.path=${lab.path("tsdb")}`,
    `--web.listen-address=${prometheus}`,
  ];
  await new Process(["prometheus", ...flags], { env: lab.env }).prints("ready to receive");

  /** Each series as "label values=value". */
  async function query(expression: string, tier = "(test|prod)") {
    const text = expression.replaceAll("$tier", tier).replace(/\$__(rate_)?interval/g, "1h");
    const answer = await (await fetch(`http://${prometheus}/api/v1/query?query=${encodeURIComponent(text)}`)).json();
    if (answer.status !== "success") throw new Error(`${answer.error}: ${text}`);
    return answer.data.result.map(({ metric, value }) => `${Object.values(metric).join(" ")}=${value[1]}`).sort();
  }
  async function shows(expected: object, tier?: string) {
    const seen = {};
    const look = async () => {
      for (const { title, targets } of dashboard.panels.filter((panel) => panel.title in expected))
        seen[title] = await Promise.all(targets.map(({ expr }) => query(expr, tier)));
      return matches(seen, expected);
    };
    await until(look, () => `the dashboard to change from ${JSON.stringify(seen)}`);
  }

  await shows({ "Listeners up": [["=3"]], "Last deploy failed": [["=0"]], "Hosts by commit": [["unknown=3"]] });
  const commit = await lab.repo.commit({ hosts: { web1: { kernel: "6.12" }, ns1: { activate: "exit 2" } } });
  await lab.cli(["deploy.test.all", "deploy.prod.all"]);
  await lab.cli(["lock", "deploy.prod.ns1", "--reason", "repairs"]);
  await lab.hosts.web2.listener.stop();

  const like = (pattern: string) => expect.stringMatching(new RegExp(`^${pattern}$`));
  const everything = {
    "Listeners up": [["=2"]],
    "Listeners down": [["=1"]],
    "Last deploy failed": [["=1"]],
    "Without NATS": [["=0"]],
    "Need a reboot": [["=1"]],
    Busy: [["=0"]],
    Hosts: [
      [like(`${commit} web1 test \\S+=1`), like("ns1 prod \\S+=1")],
      ["ns1=1", "web1=1", "web2=0"],
      ["ns1=1", "web1=0"],
      ["ns1=0", "web1=1"],
      ["ns1=1", "web1=0"],
      [like("web1=\\d{13}(\\.\\d+)?")],
    ],
    Jobs: [[like("completed=[12]"), "failed=1", "rejected=0"]],
    "Automatic rollbacks": [["failed=0", "succeeded=1"]],
    "Hosts by commit": [[`${commit.slice(0, 8)}=1`, "unknown=1"]],
    "Mean time per phase, of all jobs so far": [
      expect.arrayContaining([like("build=[\\d.]+"), like("rollback=[\\d.]+")]),
    ],
    "Builder queue": [["=0"], ["=0"]],
    "Sent by the builder's cache": [[like(`${builder}=[\\d.]+`)]],
  };
  expect(dashboard.panels.map(({ title }) => title)).toEqual(Object.keys(everything));
  await shows(everything);
  await shows({ "Listeners up": [["=1"]], "Listeners down": [["=0"]], "Need a reboot": [["=0"]] }, "prod");
  await until(
    async () => (await query('count by (instance) (ALERTS{alertname="DeployListenerDown"})')).join() === `${web2}=1`,
  );

  await lab.nats.stop();
  await shows({ "Without NATS": [["=2"]] });
});

function matches(seen: object, expected: object) {
  try {
    expect(seen).toEqual(expected);
    return true;
  } catch {
    return false;
  }
}
