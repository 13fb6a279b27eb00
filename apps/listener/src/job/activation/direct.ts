import { changesRunningSystem, type DeployAction, type Fault } from "@homelab-deploy/protocol";
import { type CommandResult, type Control, requireHarmless, SWITCH_EXIT } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { rotateGenerations } from "../steps/rotate.ts";
import { type Activation, blamesUnits, requireLink, SwitchLocked, switchFault, type Target } from "./activation.ts";
import { switchTo } from "./control.ts";

/** Runs the system's own switch: `test` first, and `boot` only once the system is verified. */
export class DirectActivation implements Activation {
  readonly commitsEarly = false;
  readonly exact = true;

  constructor(
    private readonly target: Target,
    private readonly context: JobContext,
  ) {}

  async start(action: DeployAction, runningUnits: string[]): Promise<Fault | undefined> {
    const { target, context } = this;
    if (!changesRunningSystem(action)) return undefined;
    const activation = context.system.activationId();
    const ending = await switchTo(target.running, "test", context);
    const { exit, fault } = ending;
    if (exit.code === SWITCH_EXIT.locked) throw new SwitchLocked();
    if (fault && !(exit.code === SWITCH_EXIT.unitsFailed && (await blamesUnits(ending, false, runningUnits, context))))
      throw switchFault(fault, exit, context.system.activationId() !== activation, context);
    requireLink("switch-to-configuration test", "running", target.running, context.system.snapshot());
    return fault;
  }

  async commit(): Promise<void> {
    const { target, context } = this;
    context.reporter.phase("commit");
    context.job.dir.withRoom(() => context.journal.append({ type: "committing" }));
    if (target.profile) await context.profile.pointAt(target.profile, target.generation);
    let { fault } = await switchTo(target.profile, "boot", context);
    // A full /boot has room again once the bootloader is installed without the old generations.
    if (fault && (await rotateGenerations(context, true)))
      ({ fault } = await switchTo(target.profile, "boot", context));
    if (fault) throw fault;
    requireLink("switch-to-configuration boot", "profile", target.profile, context.system.snapshot());
  }

  dryRun(control: Control): Promise<CommandResult> {
    const system = this.target.running ?? "";
    requireHarmless(system, this.context.system);
    return this.context.rebuild.switchTo(system, "dry-activate", control);
  }
}
