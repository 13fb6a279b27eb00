import { admitBuilder, Builder } from "../lab/builder.ts";
import { Lab } from "../lab/lab.ts";

/** Three hosts that build by themselves, and pi1, which has no nixos-rebuild and gets its systems from a builder. */
export async function startDemoLab() {
  const flags = { "health-command": "check-services", "health-timeout": "2" };
  const check =
    '#!/bin/sh\n! grep -q broken "$HOMELAB_DEPLOY_SYSTEM_ROOT/run/current-system/note" || { echo "unbound does not answer"; exit 1; }\n';
  const roles = { web1: "web", web2: "web", ns1: "dns", pi1: "sensors" };
  const hosts = Object.entries(roles).map(([name, role]) => [name, { role, flags, stopped: true }]);
  const lab = await Lab.start(Object.fromEntries(hosts), { tools: { "check-services": check } });
  try {
    const builderFlagsOf = await admitBuilder(lab);
    lab.hosts.pi1.options.flags = { ...flags, ...builderFlagsOf("pi1"), "rebuild-command": "false" };
    await Promise.all([new Builder(lab, "builder").start(), ...Object.values(lab.hosts).map((host) => host.start())]);
    return lab;
  } catch (error) {
    await lab[Symbol.asyncDispose]();
    throw error;
  }
}

/** Returns the arguments that roll it out. */
export async function commitBreakage(lab: Lab) {
  await lab.repo.commit({ branch: "dnssec", note: "broken" });
  return ["deploy.test.all", "--branch", "dnssec", "--canary", "ns1"];
}
