import { join } from "node:path";
import { Fault, type RequestOf } from "@homelab-deploy/protocol";
import { realPath, type Snapshot, type StoredGeneration } from "@homelab-deploy/rebuild";
import type { JobContext } from "../job/context.ts";
import { failure, type Outcome } from "../job/outcome.ts";
import { change } from "../job/steps/change.ts";
import { runPostHook, runPreHook } from "../job/steps/hooks.ts";
import { restore } from "../job/steps/restore.ts";
import { JobDir } from "../state/job-dir.ts";
import { bestEffort } from "../state/stored-file.ts";

/** Returns to a generation, or to what the host had before its last change. It needs neither git nor a build. */
export async function rollback({ generation, undo }: RequestOf<"rollback">, context: JobContext): Promise<Outcome> {
  if (
    undo &&
    (context.memory.read().previous?.root !== undo || context.memory.wasSwitchedByHand(context.system.snapshot()))
  ) {
    throw new Fault(
      "too_late",
      `The host has changed since job ${undo}, so that was not undone.`,
      "hd-deploy history tells how.",
    );
  }
  const wanted =
    generation === undefined || generation === null ? whatRanBefore(context) : findGeneration(generation, context);
  context.reporter.started();
  const outcome = await returnTo(wanted, context).catch(failure);
  if (undo && context.system.snapshot().running === wanted.running && !outcome.rolled_back)
    bestEffort(() => markUndone(undo, context));
  return runPostHook(outcome, context);
}

async function returnTo(wanted: Snapshot, context: JobContext): Promise<Outcome> {
  const { memory, system, settings } = context;
  await runPreHook(memory.originOf(wanted.running)?.commit, wanted.running, context);
  // After `boot` there is nothing to activate, and after `test` no boot default to restore.
  const now = system.snapshot();
  const sameRunning = now.running === wanted.running && memory.isSettled("test");
  const sameProfile =
    now.profile === wanted.profile && now.generation === wanted.generation && memory.isSettled("boot");
  const action = (sameRunning && "boot") || (sameProfile && "test") || "switch";
  return change(
    {
      action,
      targets: [wanted.running, wanted.profile].filter((path) => path !== null),
      // Someone who asks for the old system wants it even if it is unwell, but not if it locks them out.
      undoesOn: settings.rollback ? (error) => error !== "health_check_failed" : undefined,
      apply: async () => {
        const problems = await restore(wanted, action, [], context);
        if (problems.length > 0) throw new Fault("rollback_failed", problems.join("\n"));
      },
      whenKept: "The host stays where this rollback has put it. Another one would return it to what it had just now.",
      describe: ({ running, profile, generation }) =>
        `Back on ${running === profile ? `generation ${generation}` : "the earlier system and boot default"}`,
    },
    context,
  );
}

/** Whoever asks for that job later must not be told that it stands. */
function markUndone(id: string, { job, system }: JobContext): void {
  const dir = new JobDir(join(job.dir.path, "..", id));
  const { running, generation } = system.snapshot();
  const reply = dir.result.read()?.reply;
  if (!reply) return;
  const message = `${reply.message}\nIts rollout was stopped, and job ${job.record.id} rolled it back.`;
  const undone = {
    status: "failed",
    error: reply.error ?? "rollout_stopped",
    message,
    rolled_back: true,
    changed: false,
    system: running,
    generation,
  } as const;
  dir.lateResult.write({ reply: { ...reply, ...undone }, ended: Date.now() });
}

function whatRanBefore({ memory, system }: JobContext): Snapshot {
  const [now, { previous }, all] = [system.snapshot(), memory.read(), system.generations()];
  const differs = previous && (previous.running !== now.running || previous.profile !== now.profile);
  if (differs && !memory.wasSwitchedByHand(now) && previous.running && realPath(previous.running)) return previous;

  // Without a record of our own, the generations are the best evidence.
  const onTest = !all.some(({ system }) => system === now.running);
  const older = all.findLast(({ number, system }) =>
    onTest ? number === now.generation : number < (now.generation ?? 0) && system !== now.profile,
  );
  if (older) return asSnapshot(older);
  throw new Fault("no_such_generation", "This host has no earlier system.", "hd-deploy generations lists what it has.");
}

function findGeneration(wanted: number, { system }: JobContext): Snapshot {
  const all = system.generations();
  const found = all.find(({ number }) => number === wanted);
  if (found) return asSnapshot(found);
  throw new Fault(
    "no_such_generation",
    `This host has no generation ${wanted}.`,
    `It has ${
      all
        .slice(-20)
        .map(({ number }) => number)
        .join(", ") || "none"
    }.`,
  );
}

function asSnapshot({ number, system }: StoredGeneration): Snapshot {
  return { running: system, profile: system, generation: number };
}
