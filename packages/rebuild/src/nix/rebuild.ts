import { join } from "node:path";
import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import type { Command, Environment, Exit } from "../process/run.ts";
import { awaitSwitchExit, switchCommand } from "../system/switch.ts";
import { realPath } from "../system/system.ts";
import { withLargerHeap } from "./heap.ts";
import { type CommandResult, type Control, OUTPUT_FILE, runEvaluating, runExplained } from "./run-command.ts";

export interface RebuildSettings {
  command: string;
  args: string[];
  /** The name in the flake's nixosConfigurations. */
  hostname: string;
  env: Environment;
  /** Takes the output file and the `result` link, which keeps the built system from garbage collection. */
  workDir: string;
  onLines(lines: string[]): void;
  onExit(command: string, exit: Exit): void;
  /** Whether to put a switch into a unit of its own. */
  systemd: boolean;
}

export const RESULT_LINK = "result";
/** Of the free memory. The host's services come first, so only a host with plenty trades memory for time. */
const HEAP_SHARE = 1 / 8;

/** nixos-rebuild, in either of its flavours, and the switch that it ends with. */
export class Rebuild {
  constructor(private readonly settings: RebuildSettings) {}

  /** Returns the system's store path. */
  async build(flakeRef: string, control: Control): Promise<string> {
    const argv = this.argv("build", flakeRef);
    const roomy = { ...this.settings, env: withLargerHeap(this.settings.env, HEAP_SHARE) };
    const { exit, fault } = await runEvaluating("nixos-rebuild build", argv, flakeRef, control, roomy);
    this.settings.onExit("build", exit);
    if (fault) throw fault;
    const system = realPath(join(this.settings.workDir, RESULT_LINK));
    if (system !== null) return system;
    throw new Fault(
      "build_failed",
      "nixos-rebuild build succeeded but left no ./result, so there is nothing to check a switch against.",
      "Check --rebuild-command and --rebuild-arg.",
    );
  }

  activate(action: DeployAction, flakeRef: string, control: Control, specialisation?: string): Promise<CommandResult> {
    const more = specialisation ? ["--specialisation", specialisation] : [];
    return this.run("nixos-rebuild", action, [...this.argv(action, flakeRef), ...more], control);
  }

  /** Activates a system that is in the store, which needs neither git nor an evaluation. */
  switchTo(system: string, action: DeployAction, control: Control): Promise<CommandResult> {
    const { systemd, workDir, env } = this.settings;
    const awaitWork = (exit: Exit): Promise<Exit> =>
      awaitSwitchExit(exit, realPath(join(workDir, OUTPUT_FILE)) ?? "", env, control.signal);
    const argv = switchCommand(system, action, systemd);
    return this.run("switch-to-configuration", action, argv, systemd ? { ...control, awaitWork } : control);
  }

  private argv(action: string, flakeRef: string): Command["argv"] {
    const { command, args, hostname } = this.settings;
    return [command, action, "--flake", `${flakeRef}#${hostname}`, ...args];
  }

  private async run(program: string, action: string, argv: Command["argv"], control: Control): Promise<CommandResult> {
    const ending = await runExplained(`${program} ${action}`, argv, "activation", control, this.settings);
    this.settings.onExit(program === "nixos-rebuild" ? action : `${program} ${action}`, ending.exit);
    return ending;
  }
}
