import type { Finding } from "@homelab-deploy/protocol";
import type { Unit } from "./units.ts";

/**
 * Judges the units. Those in `excused` were failing already, and earn a warning.
 * A restart since `earlier` counts as a failure, because a unit that crashes again and again is mostly "active".
 */
export function judgeUnits(
  units: Map<string, Unit>,
  required: string[],
  excused: string[],
  earlier?: Map<string, Unit>,
): Finding[] {
  const findings = required.map((name): Finding => {
    const active = (units.get(name) ?? units.get(`${name}.service`))?.active;
    return { topic: name, level: active ? "ok" : "error", message: active ? "is active" : "is not active" };
  });
  for (const [name, unit] of units) {
    const restarted = unit.restarts > (earlier?.get(name)?.restarts ?? Infinity);
    if (!unit.failed && !restarted) continue;
    if (excused.includes(name))
      findings.push({ topic: name, level: "warning", message: "had failed before, and still fails" });
    else findings.push({ topic: name, level: "error", message: unit.failed ? "has failed" : "keeps restarting" });
  }
  return findings;
}
