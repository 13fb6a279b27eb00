import { branchOf, describeDrift, describeFollow, describeNextBoot, type HostStatus } from "@homelab-deploy/fleet";
import { formatDuration, shortCommit, succeeded } from "@homelab-deploy/protocol";
import { formatTable } from "./table.ts";

type Cells = Record<string, (host: HostStatus) => string>;

/** What runs now. */
const FACTS: Cells = {
  HOST: ({ hostname }) => hostname,
  TIER: ({ tier }) => tier ?? "",
  ROLE: ({ role }) => role ?? "",
  BRANCH: ({ ref }) => branchOf(ref) ?? "",
  COMMIT: ({ commit }) => shortCommit(commit ?? ""),
  GEN: ({ running_generation }) => `${running_generation ?? ""}`,
  AGE: ({ age_ms }) => (typeof age_ms === "number" ? formatDuration(Math.round(age_ms / 1000) * 1000) : ""),
};

/** Empty for a host that needs no attention. */
const NOTES: Cells = {
  "NEXT BOOT": describeNextBoot,
  JOB: ({ job }) => (job ? `${job.action} (${job.phase})` : ""),
  LOCK: ({ lock, lease }) => (lock ?? lease)?.reason ?? "",
  REBOOT: ({ reboot_required }) => (reboot_required ? "needed" : ""),
  DRIFT: (host) => describeDrift(host).join(", "),
};

const ONLY_IF_USED = ["NEXT BOOT", "FOLLOWS"];
const MOVABLE = ["FOLLOWS", "LOCK", "NEXT BOOT", "DRIFT", "JOB", "REBOOT"];

/** A row for each host that has answered. */
export function formatStatus(hosts: HostStatus[]): string {
  const answered = hosts.filter(succeeded);
  const columns = Object.entries({ ...FACTS, ...NOTES, FOLLOWS: describeFollow }).filter(
    ([title, cell]) => !ONLY_IF_USED.includes(title) || answered.some(cell),
  );
  return formatTable(
    columns.map(([title]) => title),
    answered.map((host) => columns.map(([, cell]) => cell(host))),
    { movable: MOVABLE },
  );
}

export function needsAttention(host: HostStatus): boolean {
  return Object.values(NOTES).some((cell) => cell(host)) || Boolean(host.follow?.error);
}
