import { VERSION } from "@homelab-deploy/command-line";
import { FOLLOW_STATES, type FollowState } from "@homelab-deploy/protocol";
import { readState } from "../actions/status.ts";
import type { Service } from "../service/context.ts";
import type { Totals } from "../state/formats.ts";
import { family, gauge, type Sample } from "./format.ts";
import { BUCKET_SECONDS } from "./totals.ts";

export function renderMetrics(totals: Totals, service: Service): string {
  const state = readState(service);
  const { hostname, tier } = service.settings.address;
  const jobs = Object.entries(totals.jobs).map(([key, count]): Sample => {
    const [action = "", status = "", error = ""] = key.split(" ");
    return [{ action, status, error }, count];
  });
  // These start at 0, because increase() cannot see the step with which a series first appears.
  const byStatus = ["completed", "failed", "rejected"].map((status): Sample => {
    const counts = Object.entries(totals.jobs).filter(([key]) => key.split(" ")[1] === status);
    return [{ status }, counts.reduce((sum, [, count]) => sum + count, 0)];
  });
  const phases = Object.entries(totals.phases).flatMap(([phase, { buckets, sum, count }]): Sample[] => [
    ...BUCKET_SECONDS.map((bound, index): Sample => [{ phase, le: `${bound}` }, buckets[index] ?? 0, "_bucket"]),
    [{ phase, le: "+Inf" }, count, "_bucket"],
    [{ phase }, sum, "_sum"],
    [{ phase }, count, "_count"],
  ]);
  const by = (label: string, counts: Iterable<[string, number]>): Sample[] =>
    [...counts].map(([value, count]) => [{ [label]: value }, count]);
  return [
    family("info", "gauge", "The listener's version and the running commit.", [
      [{ hostname, tier, version: VERSION, commit: state.commit ?? "" }, 1],
    ]),
    family("deploys_total", "counter", "Jobs that have ended.", jobs),
    family("jobs_total", "counter", "Jobs that have ended, by status alone.", byStatus),
    family(
      "refusals_total",
      "counter",
      "Requests that were refused without a job, since the listener started.",
      by("error", service.responder.refusals),
    ),
    family(
      "rollbacks_total",
      "counter",
      "Rollbacks after a failed deploy.",
      by("result", Object.entries(totals.rollbacks)),
    ),
    family("phase_duration_seconds", "histogram", "How long the phases of jobs took.", phases),
    gauge("job_running", "Whether a job is running.", state.job !== null),
    gauge("last_success_timestamp_seconds", "When a deploy last completed, or 0.", totals.lastSuccess / 1000),
    gauge("last_deploy_failed", "Whether the last deploy failed.", totals.lastFailed),
    gauge("reboot_required", "Whether the next boot brings another kernel, initrd or modules.", state.reboot_required),
    gauge("locked", "Whether an admin has locked this host.", Boolean(state.lock)),
    gauge("nats_connected", "Whether the listener is connected to NATS.", service.responder.connected),
    ...(state.follow ? followMetrics(state.follow) : []),
  ].join("");
}

function followMetrics({ branch, state: present, checked }: FollowState): string[] {
  const states = FOLLOW_STATES.map((state): Sample => [{ branch, state }, state === present]);
  return [
    family("follow_state", "gauge", "How the host stands to the branch that it follows.", states),
    gauge("follow_last_check_timestamp_seconds", "When the host last saw that branch, or 0.", (checked ?? 0) / 1000),
  ];
}
