import { changesRunningSystem, type DeployAction, Fault, setsProfile } from "@homelab-deploy/protocol";
import {
  type CommandResult,
  type Control,
  hasUnitsToStart,
  isImpure,
  type Pin,
  pinnedRef,
  type Snapshot,
  SWITCH_EXIT,
} from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { rotateGenerations } from "../steps/rotate.ts";
import { type Activation, blamesUnits, requireLink, switchFault, type Target } from "./activation.ts";
import { ownsSwitchUnit, sitOutShutdown, switchTo, unstoppable } from "./control.ts";
import { withSocketsMoved } from "./sockets.ts";

/** Has nixos-rebuild do it all in one go, which evaluates the flake again. */
export class RebuildActivation implements Activation {
  readonly commitsEarly = true;
  readonly exact: boolean;

  constructor(
    private readonly pin: Pin,
    private readonly target: Target,
    private readonly context: JobContext,
  ) {
    this.exact = !isImpure(context.settings.rebuildArgs);
  }

  async start(action: DeployAction, runningUnits: string[]): Promise<Fault | undefined> {
    const { context } = this;
    const { system } = context;
    const [before, activation] = [system.snapshot(), system.activationId()];
    const activated = (): boolean => system.activationId() !== activation;
    let ending = await this.run(action);
    // The bootloader comes first, and a full /boot has room again without the old generations.
    const refused = ending.exit.code === SWITCH_EXIT.refused && setsProfile(action) && !activated();
    if (refused && system.snapshot().profile === this.target.profile && (await rotateGenerations(context, true)))
      ending = await this.run(action);

    const { exit, fault } = ending;
    const ambiguous = exit.code === SWITCH_EXIT.refused;
    const mayBeUnits = (ambiguous || exit.code === SWITCH_EXIT.unitsFailed) && activated();
    if (fault && !(mayBeUnits && (await blamesUnits(ending, ambiguous, runningUnits, context))))
      throw switchFault(fault, exit, activated(), context);
    if (system.hasSystemd) await this.requireSwitchEnded(action, activated());
    this.requireLinks(action, before);
    if (system.hasSystemd && action === "boot") await this.installBootloader();
    return fault;
  }

  async commit(): Promise<void> {}

  dryRun(control: Control): Promise<CommandResult> {
    return this.context.rebuild.activate("dry-activate", pinnedRef(this.context.flake, this.pin), control);
  }

  private async run(action: DeployAction): Promise<CommandResult> {
    const { rebuild, flake, reporter } = this.context;
    const { running = null, specialisation } = changesRunningSystem(action) ? this.target : {};
    const onStart = (leader: number): void => reporter.emit({ type: "session", leader });
    const ending = await withSocketsMoved(running, this.context, () =>
      unstoppable(this.context, (control) =>
        rebuild.activate(action, pinnedRef(flake, this.pin), { ...control, onStart }, specialisation),
      ),
    );
    await sitOutShutdown(this.context);
    return ending;
  }

  /** nixos-rebuild also succeeds where its switch was stopped, or where D-Bus has restarted under it. */
  private async requireSwitchEnded(action: DeployAction, activated: boolean): Promise<void> {
    const { context } = this;
    const cutShort = changesRunningSystem(action) && (!activated || hasUnitsToStart(context.system));
    if (cutShort || (await ownsSwitchUnit(context)))
      throw new Fault("not_activated", `nixos-rebuild ${action} succeeded, but its switch had not run to its end.`);
  }

  /** Nothing shows whether nixos-rebuild's switch has done this, so one whose exit status is known does it again. */
  private async installBootloader(): Promise<void> {
    const { fault } = await switchTo(this.target.profile, "boot", this.context);
    if (fault) throw fault;
  }

  private requireLinks(action: DeployAction, before: Snapshot): void {
    const { target, context } = this;
    const now = context.system.snapshot();
    const part = setsProfile(action) ? "profile" : "running";
    // An impure flake may give another system at each evaluation, so whichever new system is in place becomes the
    // target.
    if (!this.exact && now[part] !== before[part]) {
      target[part] = now[part];
      if (action === "switch")
        target.running = context.system.specialisation()?.parent === now.profile ? now.running : now.profile;
    }
    if (setsProfile(action)) requireLink(`nixos-rebuild ${action}`, "profile", target.profile, now);
    if (changesRunningSystem(action)) requireLink(`nixos-rebuild ${action}`, "running", target.running, now);
  }
}
