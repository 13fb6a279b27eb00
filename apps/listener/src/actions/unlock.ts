import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

export function unlock(_query: RequestOf<"unlock">, { locks }: Service): Partial<Reply> {
  const was = locks.lock();
  locks.lockFile.remove();
  return { message: was ? `Unlocked (${was.by} had locked it: ${was.reason})` : "Was not locked" };
}
