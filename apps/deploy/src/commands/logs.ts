import { LongDuration, optional, PositiveInteger, toggle } from "@homelab-deploy/command-line";
import { followLogs, followUnitLog, type Report, readRolloutLogs } from "@homelab-deploy/fleet";
import { MAX_JOURNAL_LINES, succeeded, UnitName, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { reachWith, wholeDeploy } from "../by-id.ts";
import { type Command, defineCommand } from "../command.ts";
import { formatOutput } from "../render/plain.ts";
import { presentAnswers } from "../render/present.ts";
import { formatResults } from "../render/summary.ts";
import { jobFlag, targetFlags, withTarget } from "../with-target.ts";

/** As milliseconds before now, so that the host's clock and time zone play no part. */
const Since = v.pipe(
  v.string(),
  v.transform((text) => {
    const duration = v.safeParse(
      LongDuration,
      text.replace(/^-| +ago$/g, "").replace(/(s)ec\w*|(m)in\w*|(h)ours?|(d)ays?/g, "$1$2$3$4"),
    );
    if (duration.success) return duration.output;
    if (text === "today") return Date.now() - new Date().setHours(0, 0, 0, 0);
    const [, day, time = "00:00", zone = ""] =
      /^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d(?::\d\d)?)(Z|[+-]\d\d:\d\d)?)?$/.exec(text) ?? [];
    return Date.now() - new Date(`${day}T${time}${zone}`).getTime();
  }),
  v.check((ms) => ms > 0, 'must be a duration such as 10m, or a past time such as "2030-01-31 14:00".'),
);

export const logs: Command = defineCommand({
  about:
    "Prints the output of each host's latest job, or with --job that of a whole deploy, or with --unit a service's journal.",
  synopsis: "[TARGET]... [OPTIONS]",
  flags: {
    follow: toggle("Stay until the job ends, and exit as its deploy would. With --unit, stay until Ctrl-C", {
      short: "f",
    }),
    ...jobFlag,
    unit: {
      ...optional(UnitName, { hint: "UNIT", about: "This unit's journal instead" }),
      short: "u",
      typedOnly: true,
    },
    since: { ...optional(Since, { hint: "TIME", about: "With --unit: from then on, such as 10m" }), typedOnly: true },
    lines: { ...optional(PositiveInteger, { hint: "N", about: "Only the last N lines" }), short: "n", typedOnly: true },
    ...targetFlags,
  },
  examples: [
    "hd-deploy logs ns1 -n 20",
    "hd-deploy logs --tier test --follow",
    "hd-deploy logs --job 3f2a9c1e",
    "hd-deploy logs web1 --unit nginx --since 10m",
  ],
  async run(values, context) {
    const { unit, since, lines: tail, job, follow, json } = values;
    if (unit && job) throw new UsageProblem("--unit and --job each say what to read.", "Pass one of them.");
    if (since && !unit) throw new UsageProblem("--since is for a unit's journal.", "Add --unit, or use --job or -n.");
    if (unit && follow && json)
      throw new UsageProblem("--unit with --follow has no end, so there is no one JSON object.", "Leave out --json.");
    if (unit && (tail ?? 0) > MAX_JOURNAL_LINES)
      throw new UsageProblem(`A host serves at most ${MAX_JOURNAL_LINES} lines of a journal.`);

    const kept = new Map<string, string[]>();
    let printed = false;
    const print = (hostname: string, lines: string[]): void => {
      printed ||= lines.length > 0;
      if (lines.length > 0) process.stdout.write(`${formatOutput({ hostname, lines }).join("\n")}\n`);
    };
    // A job's last lines are known only once all are read.
    const keeps = json || (tail !== undefined && !unit && !follow);
    const onLines = (hostname: string, lines: string[]): void =>
      keeps ? void kept.set(hostname, (kept.get(hostname) ?? []).concat(lines)) : print(hostname, lines);
    const options = { job, follow, tail: follow ? tail : undefined, patienceMs: values["silence-timeout"], onLines };
    const whole = wholeDeploy(values, context);
    const report: Report = await (whole
      ? readRolloutLogs(whole, reachWith(values, context), options)
      : withTarget(values, context, { reading: true }, (target) =>
          unit ? followUnitLog(target, { unit, since_ms: since, tail }, options) : followLogs(target, options),
        ));

    const linesOf = (hostname: string): string[] | undefined => kept.get(hostname)?.slice(tail && !follow ? -tail : 0);
    for (const hostname of json ? [] : kept.keys()) print(hostname, linesOf(hostname) ?? []);
    const hosts = report.hosts.map((host) => ({
      ...host,
      lines: linesOf(host.hostname),
      offset: undefined,
      more: undefined,
    }));
    const results = (): string =>
      formatResults({ ...report, hosts: hosts.filter(succeeded), missing: [], running: [], skipped: [] });
    return presentAnswers(
      { ...report, hosts },
      values,
      context,
      () => (follow && !unit && results()) || (unit && !printed ? "No lines." : ""),
    );
  },
});
