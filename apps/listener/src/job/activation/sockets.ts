// A switch restarts no socket. One whose address has changed stays "active", and listens nowhere.
import { messageOf } from "@homelab-deploy/protocol";
import { readInvocations, readUnits, socketAddresses, systemctl } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { servicesBehind } from "../steps/units-to-restart.ts";

/** Runs a switch to `target`, and then restarts the sockets that it has moved. Nothing here may hold up a rollback. */
export async function withSocketsMoved<T>(
  target: string | null,
  context: JobContext,
  step: () => Promise<T>,
): Promise<T> {
  const { system, env, reporter } = context;
  if (!system.hasSystemd || !target) return step();
  const [before, wanted] = [socketAddresses("/"), socketAddresses(target)];
  // systemd refuses questions about a template.
  const differing = [...before.keys()].filter((name) => !name.includes("@.") && before.get(name) !== wanted.get(name));
  if (differing.length === 0) return step();

  const earlierRuns = await readInvocations(differing, env).catch(() => undefined);
  const result = await step();
  try {
    const [installed, runs] = [socketAddresses("/"), await readInvocations(differing, env)];
    const moved = differing.filter(
      (name, at) => installed.get(name) !== before.get(name) && runs[at] === (earlierRuns ?? runs)[at],
    );
    await reopen(moved, context);
  } catch (error) {
    reporter.warn(`${differing.join(", ")} may need a restart: ${messageOf(error)}`);
  }
  return result;
}

async function reopen(sockets: string[], { env, reporter }: JobContext): Promise<void> {
  const units = await readUnits(env);
  for (const name of sockets.filter((each) => units.get(each)?.active)) {
    // systemd does not start a socket while its service runs. An instance has only its own connection.
    const holders = (await servicesBehind([name], env)).filter(
      (service) => units.get(service)?.active && !service.startsWith(name.replace(/\.socket$/, "@")),
    );
    if (holders.length > 0)
      reporter.warn(`${name} has a new address, and opens it only when it is restarted with ${holders.join(", ")}`);
    // A socket that cannot open its address has failed, which the health checks find.
    else await systemctl(["restart", "--", name], env).catch(() => {});
  }
}
