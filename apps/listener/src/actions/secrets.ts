import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

export async function secrets(_query: RequestOf<"secrets">, { settings }: Service): Promise<Partial<Reply>> {
  // Loaded on demand, which keeps a listener without secrets small.
  const { readStates } = await import("../secrets/states.ts");
  return { secrets: readStates(settings.job) };
}
