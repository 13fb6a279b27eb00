import { MAX_UNITS_LISTED, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import { listUnits } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";
import { askSystemd } from "../service/systemd-queries.ts";

export async function units({ failed }: RequestOf<"units">, { settings }: Service): Promise<Partial<Reply>> {
  const all = (await askSystemd(settings, () => listUnits(process.env))).filter((unit) => unit.failed || !failed);
  const warnings =
    all.length > MAX_UNITS_LISTED ? [`only ${MAX_UNITS_LISTED} of ${all.length} units are listed`] : undefined;
  return { units: all.slice(0, MAX_UNITS_LISTED), warnings };
}
