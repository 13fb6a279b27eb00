import { basename } from "node:path";
import { type Config, PositiveInteger, withDefault } from "@homelab-deploy/command-line";
import { describeError, queryOrder, type Target } from "@homelab-deploy/fleet";
import { cleanLine, describeRequester, formatDuration, type JobSummary, shortCommit } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { findInitRecord } from "../init-record.ts";
import { presentAnswers } from "../render/present.ts";
import { formatTable, formatTime } from "../render/table.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

const HEADER = ["HOST", "RESULT", "WHEN", "ACTION", "BY", "JOB", "REVISION", "COMMIT", "GEN", "TOOK"];
const MOVABLE = ["TOOK", "GEN", "COMMIT", "REVISION", "JOB", "BY"];

export const history: Command = defineCommand({
  about: "Lists the hosts' recent jobs, the newest first.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    limit: withDefault(PositiveInteger, "10", { hint: "N", about: "Jobs per host" }),
    ...jobFlag,
    ...targetFlags,
  },
  examples: ["hd-deploy history ns1", "hd-deploy history --tier prod --limit 3"],
  run: (values, context) =>
    withTarget(values, context, { reading: true }, async (target) => {
      const report = await target.send(queryOrder({ action: "history", limit: values.limit, job: values.job }));
      const names = namesOfKeys(target, context.config);
      const rows = report.hosts.flatMap(({ hostname, jobs = [] }) =>
        jobs.map((job) => [hostname, ...toRow(job, names)]),
      );
      return presentAnswers(report, values, context, () =>
        rows.length > 0 ? formatTable(HEADER, rows, { movable: MOVABLE }) : "No jobs yet.",
      );
    }),
});

/** A host names only its trusted keys. The client also knows its own, and those that init has made. */
function namesOfKeys({ publicKey, settings }: Target, config: Config): Map<string, string> {
  const { key } = settings.bus;
  const own = "file" in key ? /^(.+)\.(?:nkey|creds)$/.exec(basename(key.file))?.[1] : undefined;
  const made = Object.entries(findInitRecord(config)?.keys ?? {}).map(([name, { key }]) => [key, name] as const);
  return new Map([[publicKey, own ?? "you"], ...made]);
}

function toRow(job: JobSummary, names: Map<string, string>): string[] {
  const { revision, commit, requester } = job;
  const name = requester.name ?? names.get(requester.key ?? "") ?? null;
  return [
    describeResult(job),
    formatTime(job.created),
    job.action,
    cleanLine(describeRequester({ ...requester, name })).replace(/^(U[A-Z2-7]{7})[A-Z2-7]{48}$/, "key $1…"),
    job.id.slice(0, 8),
    revision === commit ? "" : (revision ?? ""),
    shortCommit(commit ?? ""),
    `${job.generation ?? ""}`,
    formatDuration(job.duration_ms),
  ];
}

function describeResult(job: JobSummary): string {
  const { status, rolled_back, changed } = job;
  const error = describeError(job);
  const isImplied = status === "failed" && error?.endsWith("failed");
  const unchanged = status === "completed" && changed === false;
  return [!isImplied && status, error, rolled_back && "rolled back", unchanged && "unchanged"]
    .filter(Boolean)
    .join(", ");
}
