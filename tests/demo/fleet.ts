import { Lab } from "../lab/lab.ts";

export function startDemoLab() {
  const flags = { "health-command": "check-services", "health-timeout": "2" };
  const check =
    '#!/bin/sh\n! grep -q broken "$HOMELAB_DEPLOY_SYSTEM_ROOT/run/current-system/note" || { echo "unbound does not answer"; exit 1; }\n';
  return Lab.start(
    { web1: { role: "web", flags }, web2: { role: "web", flags }, ns1: { role: "dns", flags } },
    { tools: { "check-services": check } },
  );
}

/** Returns the arguments that roll it out. */
export async function commitBreakage(lab: Lab) {
  await lab.repo.commit({ branch: "dnssec", note: "broken" });
  return ["deploy.test.all", "--branch", "dnssec", "--canary", "ns1"];
}
