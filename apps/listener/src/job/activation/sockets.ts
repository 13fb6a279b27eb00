// A switch restarts no socket. One whose address has changed stays "active", and listens nowhere.
import { messageOf } from "@homelab-deploy/protocol";
import {
  mayRestart,
  readInvocations,
  readSocketsCutOff,
  readUnits,
  runningUnits,
  socketAddresses,
  type Unit,
} from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { restartInOrder } from "../steps/restart-units.ts";
import { tellUnits } from "../steps/tell-units.ts";
import { isSocket, isTemplate, servicesBehind } from "../steps/units-to-restart.ts";

/** Runs a switch to `target`, and then restarts the sockets that it has moved. No error here may stop a rollback. */
export async function withSocketsMoved<T>(
  target: string | null,
  context: JobContext,
  step: () => Promise<T>,
): Promise<T> {
  const { system, env, reporter } = context;
  if (!system.hasSystemd || !target) return step();
  context.deafSockets = [];
  const before = socketAddresses("/");
  const differing = [...socketAddresses(target)].flatMap(([name, address]) =>
    // systemd refuses questions about a template.
    (before.get(name) ?? address) !== address && !isTemplate(name) ? name : [],
  );
  if (differing.length === 0) return step();

  const read = (): Promise<[Map<string, Unit>, string[]]> =>
    Promise.all([readUnits(env), readInvocations(differing, env)]);
  const [earlier, earlierRuns] = await read().catch(() => []);
  const result = await step();
  try {
    const [installed, [units, runs]] = [socketAddresses("/"), await read()];
    const moved = differing.filter((name, at) => {
      if (installed.get(name) === before.get(name)) return false;
      // A switch forgets that a socket has failed, and starts it again only where a target wants it.
      return units.get(name)?.active ? runs[at] === (earlierRuns ?? runs)[at] : earlier?.get(name)?.failed;
    });
    await reopen(moved, units, context);
  } catch (error) {
    reporter.warn(`${differing.join(", ")} may need a restart: ${messageOf(error)}`);
  }
  return result;
}

/** For a host on which an earlier switch was not seen through. Its files no longer show what that has moved. */
export async function warnOfSocketsCutOff({ env, reporter }: JobContext): Promise<void> {
  for (const [name, run] of await readSocketsCutOff(env)) {
    const [now] = await readInvocations([name], env);
    if (now === run) reporter.warn(`${name} has changed its address, and needs a restart`);
  }
}

/** What fails here is left for the health checks to find. */
async function reopen(sockets: string[], units: Map<string, Unit>, context: JobContext): Promise<void> {
  const { env, reporter } = context;
  const isActive = (name: string): boolean => Boolean(units.get(name)?.active);
  const due: string[] = [];
  for (const name of sockets) {
    // An instance has only its own connection, and can stay.
    const isInstance = (service: string): boolean => service.startsWith(name.replace(/\.socket$/, "@"));
    const services = (await servicesBehind([name], env)).filter((each) => isActive(each) && !isInstance(each));
    if (services.every((service) => mayRestart("/", service))) due.push(name, ...services);
    else reporter.warn(`${name} has changed its address, and needs a restart together with ${services.join(", ")}`);
  }
  if (due.length === 0) return;
  reporter.output([`restarting the following units, for a socket's new address: ${due.join(", ")}`]);
  const dueSockets = due.filter(isSocket);
  const earlierRuns = await readInvocations(dueSockets, env);
  await restartInOrder(due, context);
  const runs = await readInvocations(dueSockets, env);
  context.deafSockets = dueSockets.filter((name, at) => isActive(name) && runs[at] === earlierRuns[at]);
  for (const name of context.deafSockets) reporter.warn(`${name} has changed its address, and was not restarted`);

  // The stop of a service takes down what requires it, and the switch has started the socket's clients too early.
  const running = runningUnits(units);
  const now = await readUnits(env, running);
  const stopped = running.filter((name) => !now.get(name)?.active && !now.get(name)?.idle);
  const wanting = (name: string): string[] => units.get(name)?.wantedBy?.filter(isActive) ?? [];
  const failed = [...units.keys()].filter((name) => units.get(name)?.failed && wanting(name).length > 0);
  await restartInOrder(failed, context);
  await tellUnits("start", [...new Set([...stopped, ...failed.flatMap(wanting)])], context);
}
