import type { HostState, Reply, RequestOf } from "@homelab-deploy/protocol";
import { describeRemote, parseFlakeUrl, System } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";
import { HostFile } from "../state/host-file.ts";
import { Journal } from "../state/journal/journal.ts";
import { baseOf } from "../state/journal/links.ts";
import { isSettled, wasSwitchedByHand } from "../state/journal/past.ts";

export function status(_query: RequestOf<"status">, service: Service): Partial<Reply> {
  return { state: readState(service) };
}

export function readState({ settings, jobs, locks, follower }: Service): HostState {
  const [system, running] = [new System(settings.job.systemRoot), jobs.running()];
  const { now, past } = new Journal(settings.job).current();
  const hostFile = new HostFile(settings.job);
  const [origin, bootOrigin] = [hostFile.originOf(now.running), hostFile.originOf(now.profile)];
  const base = baseOf(now);
  // The link's own time starts over at each boot.
  const since = past.since ?? system.activatedAt();
  return {
    commit: origin?.commit ?? null,
    ref: origin?.ref ?? null,
    system: now.running,
    profile: now.profile,
    generation: now.generation,
    running_generation: base === now.profile ? now.generation : (system.generationOf(base)?.number ?? null),
    boot_commit: bootOrigin?.commit ?? null,
    boot_ref: bootOrigin?.ref ?? null,
    age_ms: since === null ? null : Math.max(0, Math.round(Date.now() - since)),
    reboot_required: system.rebootRequired(),
    switched_by_hand: !running && wasSwitchedByHand(past, now),
    unsettled: !running && !isSettled(past, "switch"),
    job: running ? jobs.watchOf(running).summary() : null,
    repository: Bun.hash(describeRemote(parseFlakeUrl(settings.job.flakeUrl))).toString(36),
    boot_id: system.bootId(),
    lock: locks.lock() ?? null,
    lease: locks.lease()?.hold ?? null,
    follow: follower?.describe([origin?.commit, bootOrigin?.commit], running) ?? null,
  };
}
