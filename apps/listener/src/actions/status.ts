import type { HostState } from "@homelab-deploy/protocol";
import { describeRemote, parseFlakeUrl, System } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";
import { Memory } from "../state/memory.ts";

export function readState({ settings, jobs, holds }: Service): HostState {
  const [system, memory] = [new System(settings.job.systemRoot), new Memory(settings.job)];
  const [now, running, { left }] = [system.snapshot(), jobs.running(), memory.read()];
  const origin = memory.originOf(now.running);
  // The link's own time starts over at each boot.
  const since = (left?.running === now.running ? left.since : undefined) ?? system.activatedAt();
  return {
    commit: origin?.commit ?? null,
    ref: origin?.ref ?? null,
    system: now.running,
    profile: now.profile,
    generation: now.generation,
    age_ms: since === null ? null : Math.max(0, Math.round(Date.now() - since)),
    reboot_required: system.rebootRequired(),
    switched_by_hand: !running && memory.wasSwitchedByHand(now),
    unsettled: !running && !memory.isSettled("switch"),
    job: running ? jobs.watchOf(running).summary() : null,
    repository: Bun.hash(describeRemote(parseFlakeUrl(settings.job.flakeUrl))).toString(36),
    boot_id: system.bootId(),
    lock: holds.lock() ?? null,
    lease: holds.lease()?.hold ?? null,
  };
}
