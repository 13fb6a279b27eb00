import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import { System } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";
import { HostFile } from "../state/host-file.ts";

/** Keeps the answer within one message. */
const MAX_LISTED = 1000;

export function generations(_query: RequestOf<"generations">, { settings }: Service): Partial<Reply> {
  const system = new System(settings.job.systemRoot);
  const [now, booted, origins] = [system.snapshot(), system.booted(), new HostFile(settings.job).read()?.origins ?? []];
  const running = system.specialisation()?.parent ?? now.running;
  const listed = system
    .generations()
    .slice(-MAX_LISTED)
    .map((generation) => ({
      ...generation,
      commit: origins.find((origin) => origin.system === generation.system)?.commit ?? null,
      default: generation.number === now.generation,
      running: generation.system === running,
      booted: generation.system === booted,
    }));
  return { generations: listed };
}
