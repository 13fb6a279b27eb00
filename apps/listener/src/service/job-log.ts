import type { Log } from "@homelab-deploy/command-line";
import { actionOf, type Reply, revisionOf, succeeded } from "@homelab-deploy/protocol";
import type { JobEvent, JobRecord } from "../state/formats.ts";

export function logEvent(log: Log, { id, request }: JobRecord, event: JobEvent): void {
  if (event.type === "started") {
    log.info("started", {
      id,
      action: actionOf(request),
      revision: revisionOf(request),
      commit: event.commit,
      ref: event.ref,
    });
  }
  if (event.type === "phase") log.info("phase", { id, phase: event.phase });
  if (event.type === "output") for (const line of event.lines) log.debug("output", { id, line });
  if (event.type === "exit") {
    log[event.code === 0 ? "info" : "warn"]("exited", {
      id,
      command: event.action,
      exit_code: event.code,
      signal: event.signal,
    });
  }
}

export function logResult(log: Log, event: string, { id, request }: JobRecord, reply: Reply): void {
  const { status, error, phase, commit, generation, changed, rolled_back, duration_ms, message } = reply;
  const fields = {
    id,
    action: actionOf(request),
    status,
    error,
    phase,
    commit,
    generation,
    changed,
    rolled_back,
    duration_ms,
    message,
  };
  log[succeeded(reply) ? "info" : "error"](event, fields);
}
