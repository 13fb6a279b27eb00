import type { Reply } from "@homelab-deploy/protocol";
import { System } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";
import { Memory } from "../state/memory.ts";

/** Keeps the answer within one message. */
const MAX_LISTED = 1000;

export function generations({ settings }: Service): Partial<Reply> {
  const system = new System(settings.job.systemRoot);
  const [now, booted, { origins }] = [system.snapshot(), system.booted(), new Memory(settings.job).read()];
  const listed = system
    .generations()
    .slice(-MAX_LISTED)
    .map((generation) => ({
      ...generation,
      commit: origins.find((origin) => origin.system === generation.system)?.commit ?? null,
      default: generation.number === now.generation,
      running: generation.system === now.running,
      booted: generation.system === booted,
    }));
  return { generations: listed };
}
