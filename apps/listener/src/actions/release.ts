import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

export function release({ lease: id }: RequestOf<"release">, { locks }: Service): Partial<Reply> {
  if (locks.leaseFile.read()?.id === id) locks.leaseFile.remove();
  return { message: "Released" };
}
