import { readFileSync, writeFileSync } from "node:fs";
import type { Host } from "./host.ts";
import type { Lab } from "./lab.ts";
import { kill, readProc } from "./processes.ts";
import { until } from "./wait.ts";

export const CANNOT_SUSPEND = process.getuid() !== 0 && "a mount over /proc/uptime needs root";

/** Stops a listener for as long as `meanwhile` takes. */
export async function whileFrozen<T>({ listener: { pid } }: Host, meanwhile: () => Promise<T>) {
  kill(pid, "SIGSTOP");
  await until(() => /\) T /.test(readProc(pid, "stat")));
  try {
    return await meanwhile();
  } finally {
    kill(pid, "SIGCONT");
  }
}

/**
 * Gives a host that has not started yet a /proc/uptime of its own. The function that is returned stands in for a
 * suspend: the listener stops, and its uptime counts the seconds, which its monotonic clock does not.
 */
export function suspendable(lab: Lab, host: Host) {
  const file = lab.write(`${host.name}-uptime`, "1000.00 0.00\n");
  host.options.prefix = ["unshare", "--mount", "sh", "-ec", 'mount --bind "$0" /proc/uptime; exec "$@"', file];
  return <T>(seconds: number, meanwhile: () => Promise<T>) =>
    whileFrozen(host, () => {
      writeFileSync(file, `${Number.parseFloat(readFileSync(file, "utf8")) + seconds}.00 0.00\n`);
      return meanwhile();
    });
}
