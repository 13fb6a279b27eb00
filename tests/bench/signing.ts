import type { Lab } from "../lab/lab.ts";
import type { Process } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

/** For processes with a signing switch. */
export async function setSigning(processes: Process[], wanted: boolean) {
  const isWrong = ({ stdout }: Process) => stdout.endsWith("signing off\n") === wanted;
  for (const { child } of processes.filter(isWrong)) child.kill("SIGUSR2");
  await until(() => !processes.some(isWrong), "the signing switches");
}

/** The client's flags to expect these hosts, and either to check their signatures or not. */
export function inventoryFlags(lab: Lab, hostnames: string[], signed: boolean) {
  const key = signed ? lab.nats.publicKeys.get("listener") : undefined;
  const hosts = Object.fromEntries(hostnames.map((name) => [name, { tier: "test", key }]));
  const file = lab.write(signed ? "keys.json" : "hosts.json", JSON.stringify(hosts));
  return ["--inventory", file, ...(signed ? ["--require-proof"] : [])];
}

/** A baseline that signs after all would hide the cost. */
export async function requireUnsigned(lab: Lab, hostname: string) {
  const args = ["status", hostname, ...inventoryFlags(lab, [hostname], true), "--discover-timeout", "1"];
  if ((await lab.cli(args)).code === 0) throw new Error(`${hostname} still signs its answers.`);
}
