import { join } from "node:path";
import { readSigners } from "@homelab-deploy/rebuild";
import { type Use, useOf, type Wanted } from "../../state/approval-rules.ts";
import { Approval } from "../../state/formats.ts";
import { bestEffort, StoredFile } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";
import { builtEarlier } from "./build.ts";

/** The last build's approval, if its system is still here and it counts for this request. */
export function findApproval(wanted: Wanted, context: JobContext): { approval: Approval; use: Use } | undefined {
  const approval = fileOf(context).read();
  if (!approval || !builtEarlier(approval, context)) return undefined;
  const use = useOf(approval, wanted, conditionsOf(context), Date.now());
  return use && { approval, use };
}

/** A failed write is harmless: the activation then asks git again. */
export function keepApproval(approval: Approval, context: JobContext): void {
  bestEffort(() => fileOf(context).write(approval));
}

/** Called when git refuses a commit, so that an earlier approval cannot admit it later while git is unreachable. */
export function dropApproval(context: JobContext): void {
  fileOf(context).remove();
}

/** Changes with the rules on what may run, and whenever the host moves, even back to where it was. */
export function conditionsOf({ settings, journal }: JobContext): string {
  const { flakeUrl, allowRefs, allowedSigners } = settings;
  const { now, past } = journal.current();
  const rules = [flakeUrl, allowRefs, allowedSigners && readSigners(allowedSigners)];
  return Bun.SHA256.hash(JSON.stringify([rules, now.running, now.profile, past.moves.map(({ job }) => job)]), "hex");
}

function fileOf({ settings }: JobContext): StoredFile<Approval> {
  return new StoredFile(join(settings.stateDir, "approval.json"), Approval);
}
