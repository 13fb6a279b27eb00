import { type DeployAction, type DeployRequest, shortCommit } from "@homelab-deploy/protocol";
import type { Host } from "./host.ts";
import type { Outcome } from "./outcome.ts";
import type { Reporter } from "./reporter.ts";

/** Takes a host from a request to the system that it asks for. */
export async function deploy(request: DeployRequest, host: Host, reporter: Reporter): Promise<Outcome> {
  const { action } = request;
  const isDone = (system: string | undefined): boolean =>
    Boolean(request.skip_unchanged) && host.alreadyHas(system, action);

  const pin = await host.resolve(request.revision);
  reporter.started(pin);
  const unchanged = { message: `Already running ${shortCommit(pin.commit)}: nothing to change` };
  if (isDone(host.memory.systemOf(pin.commit))) return unchanged;

  const target = await host.build(pin);
  if (isDone(target)) return unchanged;

  reporter.recorded(host.system.snapshot());
  const output = await host.activate(action, pin, target);
  return { message: describeSuccess(action, host.system.snapshot().generation, output) };
}

function describeSuccess(action: DeployAction, generation: number | null, output: string[]): string {
  const name = generation === null ? "the new system" : `generation ${generation}`;
  switch (action) {
    case "switch":
      return `Switched to ${name}`;
    case "boot":
      return `The next boot starts ${name}`;
    case "test":
      return "Running the new system until the next boot";
    case "dry-activate":
      return ["Dry run: nothing has changed", ...output.filter((line) => /^would .*: /.test(line))].join("\n");
  }
}
