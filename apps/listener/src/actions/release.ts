import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

export function release({ lease: id }: RequestOf<"release">, { holds }: Service): Partial<Reply> {
  if (holds.leaseFile.read()?.id === id) holds.leaseFile.remove();
  return { message: "Released" };
}
