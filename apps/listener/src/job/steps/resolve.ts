import { type Pin, requireAllowedRef, requireSigner } from "@homelab-deploy/rebuild";
import type { Host } from "../host.ts";

/** The commit that a revision means, if this host may run it. With that, the job has started. */
export async function resolve(revision: string, { repository, settings, job, reporter }: Host): Promise<Pin> {
  const pin = await repository.resolve(revision);
  if (settings.allowRefs.length > 0) await requireAllowedRef(repository, pin.commit, settings.allowRefs);
  if (settings.allowedSigners) await requireSigner(repository, pin.commit, settings.allowedSigners, job.dir.path);
  reporter.started(pin);
  return pin;
}
