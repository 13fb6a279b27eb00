import {
  askForAccount,
  describeDrift,
  describeFollow,
  type HostStatus,
  readAccount,
  readStatus,
} from "@homelab-deploy/fleet";
import { formatDuration, shortCommit, succeeded } from "@homelab-deploy/protocol";
import { findRecord, reachWith } from "../by-id.ts";
import { type Command, defineCommand } from "../command.ts";
import { presentAnswers, presentReport } from "../render/present.ts";
import { clip } from "../render/style.ts";
import { formatTable } from "../render/table.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

export const status: Command = defineCommand({
  about: "Shows what each host runs, and whether it has drifted. With --job, how that deploy is going or has ended.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: { job: { ...jobFlag.job, typedOnly: true }, ...targetFlags },
  examples: ["hd-deploy status", "hd-deploy status --tier prod --json", "hd-deploy status --job 3f2a9c1e"],
  async run(values, context) {
    const { job } = values;
    if (job) {
      const stored = findRecord(values, context);
      const account = await (stored
        ? readAccount(stored, reachWith(values, context))
        : withTarget(values, context, { reading: true }, (target) => askForAccount(target, job)));
      return presentReport(account, values, context);
    }
    const report = await withTarget(values, context, { reading: true }, readStatus);
    const hosts: HostStatus[] = report.hosts;
    const header = ["HOST", "TIER", "ROLE", "COMMIT", "GEN", "AGE", "JOB", "LOCK", "REBOOT", "DRIFT"];
    if (hosts.some(({ follow }) => follow)) header.push("FOLLOWS");
    const rows = hosts.filter(succeeded).map((host) => toRow(host).slice(0, header.length));
    return presentAnswers(report, values, context, () => formatTable(header, rows));
  },
});

function toRow(host: HostStatus): string[] {
  const { hostname, tier, role, commit, generation, age_ms, job, lock, lease, reboot_required } = host;
  return [
    hostname,
    tier ?? "",
    role ?? "",
    shortCommit(commit ?? ""),
    `${generation ?? ""}`,
    typeof age_ms === "number" ? formatDuration(Math.round(age_ms / 1000) * 1000) : "",
    job ? `${job.action} (${job.phase})` : "",
    clip((lock ?? lease)?.reason ?? "", 30),
    reboot_required ? "needed" : "",
    describeDrift(host).join(", "),
    describeFollow(host),
  ];
}
