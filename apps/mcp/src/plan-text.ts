import { describePlan, groupPlans } from "@homelab-deploy/fleet";
import { cleanText, firstLines, type Response } from "@homelab-deploy/protocol";
import { HOST_TEXT_BUDGET, quoteHost } from "./results.ts";

const MAX_LINES_PER_PART = 25;

/** The hosts' plans, grouped and cut to fit a model's context. */
export function summarisePlans(hosts: Response[]): { details: string[]; plans: object[] } {
  const groups = groupPlans(hosts);
  const plans = groups.map(({ hostnames, plan }) => {
    const text = describePlan(plan)
      .map(([heading, lines]) => `${heading}: ${firstLines(lines, MAX_LINES_PER_PART).join("\n  ")}`)
      .join("\n");
    const { changes, reboot_required, size_change } = plan;
    return {
      hostnames,
      changes,
      reboot_required,
      size_change,
      details: cleanText(text, Math.floor(HOST_TEXT_BUDGET / groups.length)),
    };
  });
  const details = plans.flatMap(({ hostnames, details }) =>
    details ? [`Changes on ${hostnames.join(", ")}:`, ...quoteHost(details)] : [],
  );
  return { details, plans };
}
