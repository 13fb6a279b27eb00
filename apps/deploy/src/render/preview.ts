import { columnsOf, EXIT, print, wrap } from "@homelab-deploy/command-line";
import { describeAbsence, type Preview } from "@homelab-deploy/fleet";
import { formatDuration } from "@homelab-deploy/protocol";
import { printJson } from "./json.ts";

/** Prints what a deploy would do, and returns the exit status: 0 if all its hosts are there. */
export function showPreview({ settings, waves, missing }: Preview, revision: string, json: boolean): number {
  const ok = waves.length > 0 && missing.every(({ excused }) => excused);
  const steps = waves.flatMap(({ canary, hostnames }, index) => [
    `${settings.staged ? `Wave ${index + 1}` : "All at once"}${canary ? " (canary)" : ""}: ${hostnames.join(", ")}`,
    ...(canary && settings.soakMs && !waves[index + 1]?.canary ? [`Soak for ${formatDuration(settings.soakMs)}`] : []),
  ]);
  const builds = settings.staged
    ? [`Build on every host${settings.maxBuilds ? `, ${settings.maxBuilds} at a time` : ""}`]
    : [];
  const absent = missing.map((each) => `Missing: ${each.hostname} ${describeAbsence(each)}`);
  const unchecked = `Not checked: whether ${revision} exists and builds. hd-deploy plan does that.`;
  const lines = [
    ...(waves.length > 0 ? [...builds, ...steps] : ["No host answers."]),
    ...absent,
    "This was a dry run: nothing was started.",
    unchecked,
  ];
  if (json)
    printJson({ ok, hosts: [], missing: missing.map(({ hostname }) => hostname), waves, revision_checked: false });
  else print(lines.map((line) => wrap(line, columnsOf(process.stdout), { indent: "  " })).join("\n"));
  return ok ? EXIT.ok : EXIT.failed;
}
