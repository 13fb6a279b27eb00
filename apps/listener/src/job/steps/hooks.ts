import { join } from "node:path";
import {
  actionOf,
  describeRequester,
  Fault,
  formatDuration,
  messageOf,
  type Reply,
  revisionOf,
} from "@homelab-deploy/protocol";
import { describeExit, OUTPUT_FILE, runLogged } from "@homelab-deploy/rebuild";
import type { Host } from "../host.ts";
import type { Outcome } from "../outcome.ts";
import { requireStill } from "./change.ts";

/** Runs before the activation, which it stops by failing. */
export async function runPreHook(commit: string | undefined, target: string | null, host: Host): Promise<void> {
  const { preDeployHook } = host.settings;
  if (!preDeployHook) return;
  host.reporter.phase("prepare");
  const problem = await runHook(preDeployHook, { commit, system: target }, host, host.signal);
  host.signal.throwIfAborted();
  if (problem) throw new Fault("hook_failed", `The pre-deploy hook ${problem}`, "Nothing has changed.");
}

/** Runs once the outcome is known, which it cannot change. */
export async function runPostHook(outcome: Outcome, host: Host): Promise<Outcome> {
  const { postDeployHook } = host.settings;
  if (!postDeployHook) return outcome;
  const { status, error, message, commit, generation, system, changed, rolled_back, phase } =
    host.reporter.replyFor(outcome);
  host.reporter.phase("finish");
  const before = host.system.snapshot();
  const problem = await runHook(
    postDeployHook,
    { status, error, message, commit, generation, system, changed, rolled_back },
    host,
  );
  if (problem) host.reporter.warn(`the post-deploy hook ${problem}`);
  if (!outcome.error) requireStill(before, host);
  return { ...outcome, phase };
}

/** Returns what went wrong, if anything did. */
async function runHook(
  command: string,
  facts: Partial<Reply>,
  host: Host,
  cancel?: AbortSignal,
): Promise<string | undefined> {
  const { job, settings, reporter, harmlessTree: tree } = host;
  const { id, request, requester } = job.record;
  const all = {
    id,
    hostname: settings.hostname,
    action: actionOf(request),
    revision: revisionOf(request),
    by: describeRequester(requester),
    ...facts,
  };
  const variables = Object.fromEntries(
    Object.entries(all).map(([name, value]) => [`DEPLOY_${name.toUpperCase()}`, `${value ?? ""}`]),
  );
  const deadline = AbortSignal.timeout(settings.timeoutMs);
  const signal = cancel ? AbortSignal.any([cancel, deadline]) : deadline;
  let lastLine = "";
  try {
    const exit = await runLogged(
      { argv: ["/bin/sh", "-c", command], env: { ...host.env, ...variables }, cwd: "/", signal, tree },
      join(job.dir.path, OUTPUT_FILE),
      (lines) => {
        lastLine = lines.at(-1) ?? "";
        reporter.output(lines);
      },
    );
    return exit.code === 0 ? undefined : `${describeExit(exit)}${lastLine ? `: ${lastLine}` : "."}`;
  } catch (error) {
    return deadline.aborted ? `was stopped after ${formatDuration(settings.timeoutMs)}.` : messageOf(error);
  }
}
