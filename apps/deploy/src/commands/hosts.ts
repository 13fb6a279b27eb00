import { clientFlags, EXIT, fleetSettings, print, refuseArguments, toLabels } from "@homelab-deploy/command-line";
import { Fleet, type HostEntry } from "@homelab-deploy/fleet";
import { hasLabels } from "@homelab-deploy/protocol";
import { type Command, defineCommand, jsonFlag } from "../command.ts";
import { printJson } from "../render/json.ts";
import { printProblem, printWarnings } from "../render/messages.ts";
import { formatTable } from "../render/table.ts";
import { selectionFlags } from "../selection.ts";

const { tier, role, label } = selectionFlags;

export const hosts: Command = defineCommand({
  about: "Lists the hosts that answer and those that should, and remembers them.",
  synopsis: "[OPTIONS]",
  flags: { tier, role, label, ...jsonFlag, ...clientFlags },
  examples: ["hd-deploy hosts", "hd-deploy hosts --tier prod --json"],
  async run(values, context) {
    refuseArguments(context);
    const labels = toLabels(values.label);
    const settings = fleetSettings("hd-deploy", values, context.config, context.env);
    const [all, warnings] = await Fleet.use(
      settings,
      printWarnings,
      context.signal,
      async (fleet) => [await fleet.hosts(), fleet.warnings.all] as const,
    );
    const listed = all.filter(
      (host) =>
        (values.tier ?? host.tier) === host.tier &&
        (values.role ?? host.role) === host.role &&
        hasLabels(host.labels, labels),
    );

    const missing = listed.filter((host) => !host.announcement).map((host) => host.hostname);
    const problems = listed.flatMap(
      ({ hostname, conflict, refusal }) => conflict ?? (refusal && `${hostname} ${refusal}`) ?? [],
    );
    if (all.length === 0) {
      problems.push(
        `No host answers on ${settings.discoverSubject}.\nCheck that the listeners run, and use this server and subject.`,
      );
    } else if (listed.length === 0) problems.push("No host has that tier, role and those labels.");
    const gone = listed.filter((host) => !host.announcement && host.source === "sighting").map((host) => host.hostname);
    if (gone.length > 0)
      printWarnings({
        type: "warning",
        message: `If it is gone for good, stop expecting it: hd-deploy forget ${gone.join(" ")}`,
      });
    const ok = problems.length === 0 && listed.every((host) => host.announcement || host.optional);

    if (values.json)
      printJson({
        ok,
        hosts: listed.flatMap(({ announcement, unproven }) =>
          announcement ? { ...announcement, proven: !unproven } : [],
        ),
        missing,
        error: problems.join("\n") || undefined,
        warnings: warnings.length > 0 ? warnings : undefined,
      });
    else if (listed.length > 0)
      print(
        formatTable(["HOST", "TIER", "ROLE", "STATE", "VERSION", "PROVEN", "LABELS", "SUBJECTS"], listed.map(toRow), {
          movable: ["SUBJECTS", "LABELS"],
        }),
      );
    for (const problem of problems) printProblem(problem);
    return ok ? EXIT.ok : EXIT.failed;
  },
});

function toRow({
  hostname,
  tier,
  role,
  labels,
  subjects,
  announcement,
  conflict,
  refusal,
  unproven,
  optional,
}: HostEntry): string[] {
  let state = announcement?.busy ? "busy" : "online";
  if (conflict || !announcement)
    state = (conflict && "conflict") || (refusal && "refused") || (optional ? "away" : "missing");
  const proven = announcement || refusal ? (unproven ? "no" : "yes") : "";
  const pairs = Object.entries(labels).map(([key, value]) => `${key}=${value}`);
  return [hostname, tier, role ?? "", state, announcement?.version ?? "", proven, pairs.join(","), subjects.join(" ")];
}
