import { toggle } from "@homelab-deploy/command-line";
import { followLogs } from "@homelab-deploy/fleet";
import { succeeded } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { formatOutput } from "../render/plain.ts";
import { presentAnswers } from "../render/present.ts";
import { formatResults } from "../render/summary.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

export const logs: Command = defineCommand({
  about: "Prints the output of each host's latest job.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    follow: toggle("Stay until the job ends, and exit as its deploy would", { short: "f" }),
    ...jobFlag,
    ...targetFlags,
  },
  examples: ["hd-deploy logs ns1", "hd-deploy logs --tier test --follow"],
  async run(values, context) {
    const kept = new Map<string, string[]>();
    const onLines = (hostname: string, lines: string[]): void => {
      if (values.json) kept.set(hostname, (kept.get(hostname) ?? []).concat(lines));
      else if (lines.length > 0) process.stdout.write(`${formatOutput({ hostname, lines }).join("\n")}\n`);
    };
    const options = { job: values.job, follow: values.follow, patienceMs: values["silence-timeout"], onLines };
    const report = await withTarget(values, context, { reading: true }, (target) => followLogs(target, options));
    const hosts = report.hosts.map((host) => ({
      ...host,
      lines: kept.get(host.hostname),
      offset: undefined,
      more: undefined,
    }));
    const results = (): string =>
      formatResults({ ...report, hosts: hosts.filter(succeeded), missing: [], running: [] });
    return presentAnswers({ ...report, hosts }, values, context, () => (values.follow ? results() : ""));
  },
});
