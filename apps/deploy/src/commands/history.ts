import { PositiveInteger, withDefault } from "@homelab-deploy/command-line";
import { queryOrder } from "@homelab-deploy/fleet";
import { describeRequester, formatDuration, type JobSummary, shortCommit } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { presentAnswers } from "../render/present.ts";
import { formatTable, formatTime } from "../render/table.ts";
import { ask, jobFlag, targetFlags } from "../with-target.ts";

export const history: Command = defineCommand({
  about: "Lists the hosts' recent jobs, the newest first.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    limit: withDefault(PositiveInteger, "10", { hint: "N", about: "Jobs per host" }),
    ...jobFlag,
    ...targetFlags,
  },
  examples: ["hd-deploy history ns1", "hd-deploy history --tier prod --limit 3"],
  async run(values, context) {
    const report = await ask(values, context, queryOrder({ action: "history", limit: values.limit, job: values.job }));
    const rows = report.hosts.flatMap(({ hostname, jobs = [] }) => jobs.map((job) => [hostname, ...toRow(job)]));
    const header = ["HOST", "JOB", "WHEN", "ACTION", "REVISION", "COMMIT", "GEN", "TOOK", "BY", "RESULT"];
    return presentAnswers(report, values, context, () =>
      rows.length > 0 ? formatTable(header, rows) : "No jobs yet.",
    );
  },
});

function toRow(job: JobSummary): string[] {
  const {
    id,
    created,
    action,
    revision,
    commit,
    generation,
    duration_ms,
    requester,
    status,
    error,
    rolled_back,
    changed,
  } = job;
  const unchanged = status === "completed" && changed === false;
  return [
    id.slice(0, 8),
    formatTime(created),
    action,
    revision === commit ? "" : (revision ?? ""),
    shortCommit(commit ?? ""),
    `${generation ?? ""}`,
    formatDuration(duration_ms),
    describeRequester(requester).replace(/^(U[A-Z2-7]{7})[A-Z2-7]{48}$/, "$1…"),
    [status, error, rolled_back && "rolled back", unchanged && "unchanged"].filter(Boolean).join(", "),
  ];
}
