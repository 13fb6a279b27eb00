import { readdirSync } from "node:fs";
import type { Lab } from "../lab/lab.ts";
import { readProc, run } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";

export async function checkLeaks(lab: Lab, calm) {
  const commands = () => lab.processes.map((pid) => readProc(pid, "cmdline").replaceAll("\0", " "));
  await until(
    () => lab.processes.length <= calm.processes,
    () => `leaked processes to end:\n${commands().join("\n")}`,
    20_000,
  );

  const descriptors = () => readdirSync(`/proc/${lab.hosts.web1.listener.pid}/fd`).length;
  calm.descriptors ??= descriptors() + 3;
  await until(
    () => descriptors() <= calm.descriptors,
    () => `${descriptors()} file descriptors to fall to ${calm.descriptors}`,
    20_000,
  );

  // Only the way back may be left: the roots of one job, for at most two systems.
  const { options, stateDir } = lab.hosts.web1;
  let links = "";
  await until(
    async () => {
      links = await run([...(options.prefix ?? []), "find", stateDir, "-type", "l", "-printf", "%P "]).catch(String);
      return /^(roots\/[\w-]+\.\d)(?:-2)?( \1(-2)?)?$/.test(links);
    },
    () => `leaked garbage collector roots to go: ${links}`,
    20_000,
  );
}
