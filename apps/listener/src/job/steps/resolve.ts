import { type Pin, requireAllowedRef, requireSigner } from "@homelab-deploy/rebuild";
import type { Host } from "../host.ts";

/** The commit that a revision means, if this host may run it. With that, the job has started. */
export async function resolve(
  wanted: { revision: string; commit?: string | null },
  { repository, settings, job, reporter }: Host,
): Promise<Pin> {
  const pin = await (wanted.commit
    ? repository.resolvePinned(wanted.commit, wanted.revision)
    : repository.resolve(wanted.revision));
  if (settings.allowRefs.length > 0) await requireAllowedRef(repository, pin.commit, settings.allowRefs);
  if (settings.allowedSigners) await requireSigner(repository, pin.commit, settings.allowedSigners, job.dir.path);
  reporter.started(pin);
  return pin;
}
