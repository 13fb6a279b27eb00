import { spawn } from "node:child_process";
import { cleanText, Fault, messageOf } from "@homelab-deploy/protocol";
import { capture, type Environment, findTool, SHA1_BY_DEFAULT, System } from "@homelab-deploy/rebuild";
import type { JobRecord, JobSettings } from "../state/formats.ts";
import type { Job } from "../state/job-store.ts";

/** The argument that makes this binary a job. */
export const JOB_COMMAND = "job";

export const CANCEL_SIGNAL = "SIGINT";

const SYSTEMD_RUN_DEADLINE_MS = 60_000;
/** These describe the listener's own unit. */
const UNIT_VARIABLES = /^(INVOCATION_ID|JOURNAL_STREAM|NOTIFY_SOCKET|SYSTEMD_EXEC_PID|MEMORY_PRESSURE_\w+)$/;

function usesSystemd({ systemRoot }: JobSettings): boolean {
  return new System(systemRoot).hasSystemd;
}

export function requiredTools(settings: JobSettings): string[] {
  return [
    "git",
    settings.builder && !settings.builder.fallback ? "nix-store" : settings.rebuildCommand,
    ...(settings.allowedSigners ? ["ssh-keygen"] : []),
    ...(usesSystemd(settings) ? ["systemd-run", "systemctl"] : []),
  ];
}

/** What is wrong with each of these tools that a job would not find. */
export function missingTools(tools: string[]): { tool: string; message: string }[] {
  return tools.flatMap((tool) => {
    try {
      findTool(tool, process.env);
      return [];
    } catch (error) {
      return { tool, message: messageOf(error) };
    }
  });
}

export function jobEnvironment({ systemRoot }: JobSettings): Environment {
  const inherited = Object.entries(process.env).filter(([name]) => !UNIT_VARIABLES.test(name));
  return { ...Object.fromEntries(inherited), ...SHA1_BY_DEFAULT, HOMELAB_DEPLOY_SYSTEM_ROOT: systemRoot };
}

/** Names a job's processes: those that may be ended at any time because they change nothing, or the others. */
export function treeOf({ id, created }: JobRecord, kind: "harmless" | "activation"): string {
  return `${id}-${created}-${kind}`;
}

/** Tells flake URLs apart without storing the credentials that they may hold. */
export function flakeHash({ flakeUrl }: JobSettings): string {
  return Bun.SHA256.hash(flakeUrl, "hex");
}

/** A hash of the settings by which this host reaches its builder. Undefined where the host can do without one. */
export function builderHash({ builder, flakeUrl }: JobSettings): string | undefined {
  if (!builder || builder.fallback) return undefined;
  const { keys, subject, responsePrefix, bus } = builder;
  return Bun.SHA256.hash(JSON.stringify([keys, subject, responsePrefix, bus.servers, bus.key, flakeUrl]), "hex");
}

export type Launcher = typeof launchJob;

/** Starts a job where nothing that happens to the listener reaches it. */
export async function launchJob({ record, dir }: Job, settings: JobSettings): Promise<void> {
  const args = [JOB_COMMAND, dir.path];
  if (!usesSystemd(settings)) {
    const child = spawn(process.execPath, args, { cwd: "/", detached: true, stdio: "ignore" });
    child.unref();
    return new Promise((resolve, reject) => child.once("spawn", resolve).once("error", reject));
  }
  // The environment travels in the job's directory, because every user can read a unit's properties.
  const started = await capture({
    argv: [
      "systemd-run",
      `--unit=homelab-deploy-job-${record.id}`,
      `--description=homelab-deploy ${record.request.action}`,
      "--service-type=exec",
      // The job has to outlive a builder that runs out of memory, to report it.
      "--property=OOMPolicy=continue",
      // If it is killed, another process rolls back, even where the deploy has left no listener to see to that.
      "--property=Restart=on-failure",
      "--collect",
      "--quiet",
      "--no-ask-password",
      "--",
      process.execPath,
      ...args.map((arg) => arg.split("$").join("$$")),
    ],
    env: process.env,
    signal: AbortSignal.timeout(SYSTEMD_RUN_DEADLINE_MS),
  });
  if (started.code !== 0) {
    throw new Fault(
      "internal_error",
      `systemd-run cannot start the job: ${cleanText(started.stderr).trim()}`,
      "The listener must run as root.",
    );
  }
}
