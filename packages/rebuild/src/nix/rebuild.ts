import { join } from "node:path";
import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import { type Command, describeExit, type Environment, type Exit, runLogged } from "../process/run.ts";
import { switchCommand } from "../system/switch.ts";
import { realPath } from "../system/system.ts";
import { explainActivation, explainBuild, hintFor, isVerdict } from "./explain.ts";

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
export const OUTPUT_FILE = "output";

/** Enough for Nix's longest traces. */
const TAIL_LINES = 400;

export type Control = Pick<Command, "signal" | "tree" | "onStart">;

/** How a command ended. */
export interface Ending {
  exit: Exit;
  /** The last of its output. */
  output: string[];
  /** Unless it succeeded. */
  fault: Fault | undefined;
}

/** nixos-rebuild, in either of its flavours, and the switch that it ends with. */
export class Rebuild {
  constructor(private readonly settings: RebuildSettings) {}

  /** Returns the system's store path. */
  async build(flakeRef: string, control: Control): Promise<string> {
    const { fault } = await this.run("nixos-rebuild", "build", this.argv("build", flakeRef), control);
    if (fault) throw fault;
    const system = realPath(join(this.settings.workDir, RESULT_LINK));
    if (system !== null) return system;
    throw new Fault(
      "build_failed",
      "nixos-rebuild build succeeded but left no ./result, so there is nothing to check a switch against.",
      "Check --rebuild-command and --rebuild-arg.",
    );
  }

  activate(action: DeployAction, flakeRef: string, control: Control, specialisation?: string): Promise<Ending> {
    const more = specialisation ? ["--specialisation", specialisation] : [];
    return this.run("nixos-rebuild", action, [...this.argv(action, flakeRef), ...more], control);
  }

  /** Activates a system that is in the store, which needs neither git nor an evaluation. */
  switchTo(system: string, action: DeployAction, control: Control): Promise<Ending> {
    return this.run("switch-to-configuration", action, switchCommand(system, action, this.settings.systemd), control);
  }

  private argv(action: string, flakeRef: string): Command["argv"] {
    const { command, args, hostname } = this.settings;
    return [command, action, "--flake", `${flakeRef}#${hostname}`, ...args];
  }

  private async run(program: string, action: string, argv: Command["argv"], control: Control): Promise<Ending> {
    const { env, workDir, onLines, onExit } = this.settings;
    let tail: string[] = [];
    // These come long before the end, where systemctl's account of each failed unit follows.
    const verdicts: string[] = [];
    const exit = await runLogged({ argv, env, cwd: workDir, ...control }, join(workDir, OUTPUT_FILE), (lines) => {
      tail = tail.concat(lines);
      verdicts.push(
        ...tail
          .splice(0, tail.length - TAIL_LINES)
          .filter(isVerdict)
          .slice(0, TAIL_LINES - verdicts.length),
      );
      onLines(lines);
    });
    onExit(program === "nixos-rebuild" ? action : `${program} ${action}`, exit);
    const output = [...verdicts, ...tail];
    if (exit.code === 0) return { exit, output, fault: undefined };
    const reasons = action === "build" ? explainBuild(output) : explainActivation(output);
    const what = [`${program} ${action} ${describeExit(exit)}.`, ...reasons.map(abbreviate)].join("\n");
    return { exit, output, fault: new Fault("build_failed", what, hintFor(what)) };
  }
}

/** Keeps the whole explanation, with its last line, inside one message. */
function abbreviate(line: string): string {
  return line.length <= 360 ? line : `${line.slice(0, 240)} … ${line.slice(-110)}`.toWellFormed();
}
