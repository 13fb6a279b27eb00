import { cleanLine, Fault } from "@homelab-deploy/protocol";
import { capture, type Environment } from "../process/run.ts";

export interface Unit {
  active: boolean;
  /** It has failed, or waits to be restarted after a crash. */
  failed: boolean;
  restarts: number;
}

const DEADLINE_MS = 30_000;

/** Every unit that systemd has loaded, by each of its names. */
export async function readUnits(env: Environment): Promise<Map<string, Unit>> {
  const properties = "--property=Names,ActiveState,SubState,Result,NRestarts";
  const shown = await capture({
    argv: ["systemctl", "show", properties, "--", "*"],
    env,
    signal: AbortSignal.timeout(DEADLINE_MS),
  });
  if (shown.code !== 0)
    throw new Fault("internal_error", `systemctl cannot list the units: ${cleanLine(shown.stderr)}`);
  const units = new Map<string, Unit>();
  for (const block of shown.stdout.split("\n\n")) {
    const read = (property: string): string => new RegExp(`^${property}=(.*)$`, "m").exec(block)?.[1] ?? "";
    const crashed = read("SubState").startsWith("auto-restart") && read("Result") !== "success";
    const unit = {
      active: read("ActiveState") === "active",
      failed: read("ActiveState") === "failed" || crashed,
      restarts: Number(read("NRestarts")),
    };
    // systemctl quotes a name that holds a backslash.
    for (const name of read("Names").split(" ")) units.set(name.replaceAll('"', "").replaceAll("\\\\", "\\"), unit);
  }
  return units;
}

export function failedUnits(units: Map<string, Unit>): string[] {
  return [...units].filter(([, unit]) => unit.failed).map(([name]) => name);
}

/** The units that a switch complains of, or undefined where it also complains of something else. */
export function unitsBlamed(output: string[]): string[] | undefined {
  const listed = output.flatMap(
    (line) => /^warning: the following units failed: (.*)/.exec(line)?.[1]?.split(/, ?/) ?? [],
  );
  const jobs = output.flatMap(
    (line) => /^Failed to (?:start|restart|reload|stop) (\S+?):?(?: |$)/.exec(line)?.[1] ?? [],
  );
  const otherwise =
    /^(Failed to run activate script|Activation script snippet .* failed|warning: (the following user units|user activation))/;
  return listed.length === 0 || output.some((line) => otherwise.test(line)) ? undefined : [...listed, ...jobs];
}
