import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

export function secretsPart(part: RequestOf<"secrets-part">, { offers }: Service): Partial<Reply> {
  offers.addPart(part);
  return {};
}
