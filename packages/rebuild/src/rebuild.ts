import { join } from "node:path";
import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import { explainActivation, explainBuild, hintFor } from "./explain.ts";
import { type Command, describeExit, type Environment, type Exit, runLogged } from "./run.ts";
import { realPath } from "./system.ts";

export interface RebuildSettings {
  command: string;
  args: string[];
  hostname: string;
  env: Environment;
  /** Takes the output file and the `result` link, which keeps the built system from garbage collection. */
  workDir: string;
  onLines(lines: string[]): void;
  onExit(action: string, exit: Exit): void;
}

export const RESULT_LINK = "result";
export const OUTPUT_FILE = "output";

/** Enough for Nix's longest traces. */
const TAIL_LINES = 400;
const IMPURE_ARGUMENT =
  /^(--(impure|override-input|override-flake|update-input|recreate-lock-file|no-write-lock-file|no-pure-eval)\b|pure-eval$)/;

/** Whether one commit can give different systems with these arguments. */
export function isImpure(args: string[]): boolean {
  return args.some((arg) => IMPURE_ARGUMENT.test(arg));
}

/** nixos-rebuild, in either of its flavours. */
export class Rebuild {
  constructor(private readonly settings: RebuildSettings) {}

  /** Returns the system's store path. */
  async build(flakeRef: string, control: Pick<Command, "signal" | "tree">): Promise<string> {
    await this.run("build", flakeRef, explainBuild, control);
    const system = realPath(join(this.settings.workDir, RESULT_LINK));
    if (system !== null) return system;
    throw new Fault(
      "build_failed",
      "nixos-rebuild build succeeded but left no ./result, so there is nothing to check a switch against.",
      "Check --rebuild-command and --rebuild-arg.",
    );
  }

  /** Returns the last of its output. It cannot be aborted: a half-done switch is worse than a late one. */
  activate(action: DeployAction, flakeRef: string): Promise<string[]> {
    return this.run(action, flakeRef, explainActivation, {});
  }

  private async run(
    action: string,
    flakeRef: string,
    explain: (output: string[]) => string[],
    control: Pick<Command, "signal" | "tree">,
  ): Promise<string[]> {
    const { command, args, hostname, env, workDir, onLines, onExit } = this.settings;
    const argv: Command["argv"] = [command, action, "--flake", `${flakeRef}#${hostname}`, ...args];
    let tail: string[] = [];
    const exit = await runLogged({ argv, env, cwd: workDir, ...control }, join(workDir, OUTPUT_FILE), (lines) => {
      tail = tail.concat(lines).slice(-TAIL_LINES);
      onLines(lines);
    });
    onExit(action, exit);
    if (exit.code === 0) return tail;
    const what = [`nixos-rebuild ${action} ${describeExit(exit)}.`, ...explain(tail).map(abbreviate)].join("\n");
    throw new Fault("build_failed", what, hintFor(what));
  }
}

/** Keeps the whole explanation, with its last line, inside one message. */
function abbreviate(line: string): string {
  return line.length <= 360 ? line : `${line.slice(0, 240)} … ${line.slice(-110)}`.toWellFormed();
}
