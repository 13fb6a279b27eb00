import { readdirSync } from "node:fs";
import { readProc, run } from "../lab/processes.ts";
import type { Site } from "./site.ts";
import { eventually } from "./watch.ts";

const BUILDER_ROOTS = 3;

/** Notes what a site at rest has, and returns the check that it has no more than that. */
export async function leakCheckFor({ lab, host, builder }: Site) {
  // A follower's look comes and goes, so only what stays is counted.
  const earlier = lab.processes;
  await Bun.sleep(300);
  const processes = lab.processes.filter((pid) => earlier.includes(pid)).length;
  let mostDescriptors: number;

  return async () => {
    const commands = () => lab.processes.map((pid) => readProc(pid, "cmdline").replaceAll("\0", " "));
    await eventually(
      () => lab.processes.length <= processes,
      () => `leaked processes to end:\n${commands().join("\n")}`,
    );

    const descriptors = () => readdirSync(`/proc/${host.listener.pid}/fd`).length;
    mostDescriptors ??= descriptors() + 3;
    await eventually(
      () => descriptors() <= mostDescriptors,
      () => `${descriptors()} file descriptors to fall to ${mostDescriptors}`,
    );

    // Only the way back may be left: the roots of one job, for at most two systems.
    const find = [...(host.options.prefix ?? []), "find", host.stateDir, "-type", "l", "-printf", "%P "];
    let links = "";
    await eventually(
      async () => {
        links = await run(find).catch(String);
        return /^(roots\/[\w-]+\.\d)(?:-2)?( \1(-2)?)?$/.test(links);
      },
      () => `leaked garbage collector roots to go: ${links}`,
    );

    if (!builder) return;
    const roots = () => readdirSync(lab.path(`${builder.name}/roots`));
    await eventually(
      () => roots().length <= BUILDER_ROOTS,
      () => `the builder's leaked roots to go: ${roots()}`,
    );
  };
}
