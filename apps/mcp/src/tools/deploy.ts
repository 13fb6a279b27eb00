import { chooseRollout } from "@homelab-deploy/command-line";
import { deployTo, type Observer, type Preview, previewDeploy } from "@homelab-deploy/fleet";
import { DeployAction, Name, revisionFields } from "@homelab-deploy/protocol";
import type { CallToolResult } from "@modelcontextprotocol/sdk/types.js";
import * as v from "valibot";
import { branch, selectionOf, targetParameters, waitSeconds } from "../parameters.ts";
import { reportResult, toolResult } from "../results.ts";
import { asFlags, rolloutParameters } from "../rollout-parameters.ts";
import { waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";
import { described } from "../tool.ts";

const ACTIONS =
  "switch: now and at boot; test: now only; boot: at the next boot; dry-activate: only show what would restart";

export function deployTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "deploy",
    title: "Deploy",
    description:
      "Builds a pushed commit on NixOS hosts and activates it. A host that then fails its health checks rolls back by itself. " +
      "Give exactly one of hostname, role and all.",
    annotations: CHANGES,
    parameters: {
      ...targetParameters,
      branch: branch(settings.defaultBranch),
      action: v.optional(described(DeployAction, ACTIONS), "switch"),
      exclude: v.optional(described(v.array(Name, "must be a list of hostnames."), "Hosts to leave out")),
      dry_run: v.optional(described(v.boolean("must be true or false."), "Only return the waves")),
      ...rolloutParameters,
      wait_seconds: waitSeconds,
    },
    async run(input, call) {
      const rollout = chooseRollout({ given: asFlags(input), positionals: [] }, {}, settings.config, []);
      const selection = {
        ...selectionOf(input),
        exclude: input.exclude,
        thorough: rollout.mayBeStaged || input.dry_run,
        dryRun: input.dry_run,
      };
      const { revision, or_default: orDefault } = revisionFields(input.branch);
      const options = {
        action: input.action,
        revision,
        orDefault,
        force: false,
        logs: false,
        noRollback: false,
        rolloutFor: rollout.forTiers,
      };
      if (input.dry_run)
        return previewResult(
          await call.reach(selection, async (target) => previewDeploy(target, { ...options, id: "" })),
        );

      const tracked = settings.deploys.begin(call.tier);
      const observer: Observer = (event) => {
        tracked.observer(event);
        call.observer(event);
      };
      // Cancelling the call stops a rollout's further waves. Returning from it does not.
      const cancel = (): void => tracked.stop.abort();
      call.signal.addEventListener("abort", cancel);
      tracked.follow(
        call.reach(selection, (target) => deployTo(target, { ...options, id: tracked.id }), {
          observer,
          signal: tracked.stop.signal,
        }),
      );
      return reportResult(
        await tracked
          .report(waitOf(input, settings.waitMs))
          .finally(() => call.signal.removeEventListener("abort", cancel)),
      );
    },
  });
}

function previewResult({ waves, missing }: Preview): CallToolResult {
  const absent = missing.map(({ hostname }) => hostname);
  const lines = waves.map(
    ({ canary, hostnames }, index) => `wave ${index + 1}${canary ? " (canary)" : ""}: ${hostnames.join(", ")}`,
  );
  const ok = waves.length > 0;
  return toolResult(
    ok,
    ["Dry run: nothing was started.", ...lines, ...absent.map((hostname) => `${hostname}: missing`)],
    { ok, hosts: [], missing: absent, waves },
    {
      summary: `Dry run: nothing was started, and the branch was not checked.${ok ? "" : " No host answers for this target."}${absent.length > 0 ? ` ${absent.length} missing.` : ""}`,
      changed: false,
      next:
        ok && missing.every(({ excused }) => excused)
          ? "Call deploy without dry_run to start it."
          : "Call list_hosts to see who answers.",
    },
  );
}
