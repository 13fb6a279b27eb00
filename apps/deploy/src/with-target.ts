import { clientFlags, fleetSettings, optional, toggle, type Values } from "@homelab-deploy/command-line";
import { Fleet, type Observer, type Order, type Report, type Selection, type Target } from "@homelab-deploy/fleet";
import { JobId, Revision } from "@homelab-deploy/protocol";
import { type Context, jsonFlag } from "./command.ts";
import { printWarnings } from "./render/messages.ts";
import { type Output, present } from "./render/present.ts";
import { readSelection, selectionFlags } from "./selection.ts";

/** The flags of every command that takes a TARGET. */
export const targetFlags = { ...selectionFlags, ...jsonFlag, ...clientFlags };
export const verboseFlag = { verbose: toggle("Stream every line of the hosts' output", { short: "v" }) };
export const branchFlag = {
  branch: optional(Revision, {
    hint: "REVISION",
    about: "A branch, tag or commit hash (Default: master, or else the default branch)",
  }),
};

type TargetValues = Values<typeof targetFlags>;

/** Finds the hosts that the command line names, and does the work with them. */
export function withTarget<T>(
  values: TargetValues,
  context: Context,
  {
    reading = false,
    observer = printWarnings,
    ...more
  }: { observer?: Observer } & Pick<Selection, "reading" | "exclude" | "thorough" | "dryRun">,
  work: (target: Target) => Promise<T>,
): Promise<T> {
  const selection = { ...readSelection(values, context, reading), ...more };
  const settings = fleetSettings("hd-deploy", values, context.config, context.env);
  return Fleet.reach(settings, observer, context.signal)(selection, work);
}

/** Asks the hosts something that changes nothing. Without a target it asks them all. */
export function ask(values: TargetValues, context: Context, order: Order): Promise<Report> {
  return withTarget(values, context, { reading: true }, (target) => target.send(order));
}

/** Has the hosts do something, shows it, and returns the exit status. */
export function command(
  values: TargetValues & Output,
  context: Context,
  order: Order,
  reading: boolean = false,
): Promise<number> {
  return present(values, context, (observer) =>
    withTarget(values, context, { observer, reading }, (target) => target.send(order)),
  );
}

export const jobFlag = {
  job: optional(JobId, { hint: "ID", about: "This job, or the one whose id starts like this" }),
};
