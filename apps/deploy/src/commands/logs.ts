import { toggle } from "@homelab-deploy/command-line";
import { followLogs, readRolloutLogs } from "@homelab-deploy/fleet";
import { succeeded } from "@homelab-deploy/protocol";
import { reachWith, wholeDeploy } from "../by-id.ts";
import { type Command, defineCommand } from "../command.ts";
import { formatOutput } from "../render/plain.ts";
import { presentAnswers } from "../render/present.ts";
import { formatResults } from "../render/summary.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

export const logs: Command = defineCommand({
  about: "Prints the output of each host's latest job, or with --job that of a whole deploy.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    follow: toggle("Stay until the job ends, and exit as its deploy would", { short: "f" }),
    ...jobFlag,
    ...targetFlags,
  },
  examples: ["hd-deploy logs ns1", "hd-deploy logs --tier test --follow", "hd-deploy logs --job 3f2a9c1e"],
  async run(values, context) {
    const kept = new Map<string, string[]>();
    const onLines = (hostname: string, lines: string[]): void => {
      if (values.json) kept.set(hostname, (kept.get(hostname) ?? []).concat(lines));
      else if (lines.length > 0) process.stdout.write(`${formatOutput({ hostname, lines }).join("\n")}\n`);
    };
    const options = { job: values.job, follow: values.follow, patienceMs: values["silence-timeout"], onLines };
    const whole = wholeDeploy(values, context);
    const report = await (whole
      ? readRolloutLogs(whole, reachWith(values, context), options)
      : withTarget(values, context, { reading: true }, (target) => followLogs(target, options)));
    const hosts = report.hosts.map((host) => ({
      ...host,
      lines: kept.get(host.hostname),
      offset: undefined,
      more: undefined,
    }));
    const results = (): string =>
      formatResults({ ...report, hosts: hosts.filter(succeeded), missing: [], running: [], skipped: [] });
    return presentAnswers({ ...report, hosts }, values, context, () => (values.follow ? results() : ""));
  },
});
