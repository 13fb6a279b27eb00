import { join } from "node:path";
import { actionOf, describeRequester, formatDuration, messageOf, type Reply } from "@homelab-deploy/protocol";
import { describeExit, OUTPUT_FILE, runLogged } from "@homelab-deploy/rebuild";
import { revisionTaken } from "../../state/job-revision.ts";
import type { JobContext } from "../context.ts";
import type { Outcome } from "../outcome.ts";
import { requireStill } from "./change.ts";

/** Runs before the activation, and returns its objection if it has one. */
export async function runPreHook(
  commit: string | undefined,
  target: string | null,
  context: JobContext,
): Promise<string | undefined> {
  const { preDeployHook } = context.settings;
  if (!preDeployHook) return undefined;
  context.reporter.phase("prepare");
  const problem = await runHook(preDeployHook, { commit, system: target }, context, context.signal);
  context.signal.throwIfAborted();
  return problem;
}

/** Runs once the outcome is known, which it cannot change. */
export async function runPostHook(outcome: Outcome, context: JobContext): Promise<Outcome> {
  const { postDeployHook } = context.settings;
  if (!postDeployHook) return outcome;
  const { status, error, message, commit, generation, system, changed, rolled_back, phase } =
    context.reporter.replyFor(outcome);
  context.reporter.phase("finish");
  const before = context.system.snapshot();
  const problem = await runHook(
    postDeployHook,
    { status, error, message, commit, generation, system, changed, rolled_back },
    context,
  );
  if (problem) context.reporter.warn(`the post-deploy hook ${problem}`);
  if (!outcome.error) requireStill(before, context);
  return { ...outcome, phase };
}

/** Returns what went wrong, if anything did. */
async function runHook(
  command: string,
  facts: Partial<Reply>,
  context: JobContext,
  cancel?: AbortSignal,
): Promise<string | undefined> {
  const { job, settings, reporter, harmlessTree: tree } = context;
  const { id, request, requester } = job.record;
  const all = {
    id,
    hostname: settings.hostname,
    action: actionOf(request),
    revision: revisionTaken(job),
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
      { argv: ["/bin/sh", "-c", command], env: { ...context.env, ...variables }, cwd: "/", signal, tree },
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
