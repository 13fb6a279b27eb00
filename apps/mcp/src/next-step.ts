// What a model should call after a result. Some clients show it only the structured content.
import type { Report } from "@homelab-deploy/fleet";
import { type Response, succeeded } from "@homelab-deploy/protocol";

const WAIT_AND_RETRY = ["already_running", "reserved", "rate_limited", "expired"];

export function nextStep({ ok, id, hosts, missing, running }: Report): string {
  if (running.length > 0 && id) return `The job carries on. Poll deploy_status with job_id "${id}" for its result.`;
  const failed = hosts.find((host) => host.status === "failed") ?? hosts.find((host) => !succeeded(host));
  if (failed) return afterFailure(failed, id);
  if (ok && hosts.some(({ plan }) => plan)) return "Nothing was activated. Call deploy to apply it.";
  if (ok && hosts.some(({ reboot_required }) => reboot_required))
    return "Tell the user that some of it takes effect only after a reboot.";
  if (ok) return "Nothing more is needed.";
  return missing.length > 0
    ? "Call list_hosts to see who answers."
    : "Call deploy_status without job_id to see what the hosts run.";
}

/** Null where a host is still at work, or has gone silent in it. */
export function anythingChanged({ hosts, missing, running }: Report): boolean | null {
  if (hosts.some(({ changed, rebooted, rolled_back }) => changed || (rebooted && !rolled_back))) return true;
  // An activation that is overdue goes on.
  const isUnclear = ({ error, phase }: Response): boolean =>
    error === "timeout" && phase !== "build" && phase !== "download";
  return running.length > 0 || missing.some(({ offline }) => !offline) || hosts.some(isUnclear) ? null : false;
}

function afterFailure({ hostname, status, error, phase, message }: Response, id: string | undefined): string {
  if (WAIT_AND_RETRY.includes(error ?? ""))
    return `${hostname} is not free. Call deploy_status, and try again when it is.`;
  if (error === "locked") return `A person has locked ${hostname}. Ask the user.`;
  if (error === "rollback_failed") return `${hostname} needs a person. Tell the user now.`;
  if (error === "cancelled") return "Nothing more is needed, unless the user wants it deployed after all.";
  if (/no space left on device/i.test(message)) return `A disk is full, by the message of ${hostname}. Tell the user.`;
  if (status === "rejected") return `The message of ${hostname} says why it has refused, and what to change.`;
  const logs = `logs with hostname "${hostname}"${id ? ` and job_id "${id}"` : ""}`;
  if (phase === "activate" || phase === "verify")
    return `If the message of ${hostname} names a unit, call logs with that hostname and unit. Otherwise call ${logs}.`;
  return `If the message of ${hostname} does not show the cause, call ${logs}. Then commit and push a fix.`;
}
