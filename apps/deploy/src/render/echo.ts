import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";

const DEADLINE_MS = 2000;

/**
 * Keeps the terminal from showing what is typed, until the returned function is called. Raw mode would do that too, but
 * it takes Ctrl-C and Ctrl-Z from the terminal. What is typed stays there for the shell.
 */
export function suspendEcho(): () => void {
  let suspended = false;
  const suspend = (): void => {
    if (!/\secho\s/.test(stty("-a"))) return;
    suspended = true;
    stty("-echo");
  };
  const restore = (): void => {
    process.off("SIGCONT", suspend).off("exit", restore);
    if (suspended) stty("echo");
  };
  suspend();
  // After Ctrl-Z, the shell has put its own settings back.
  process.on("SIGCONT", suspend).on("exit", restore);
  return restore;
}

function stty(setting: "-a" | "-echo" | "echo"): string {
  return isInForeground() ? outputOf("/bin/sh", ["-c", `stty ${setting} </dev/tty`]) : "";
}

/** A job in the background is stopped when it changes the terminal's settings. */
function isInForeground(): boolean {
  if (existsSync("/proc/self/stat")) {
    const [, , group, , , foreground] = readFileSync("/proc/self/stat", "utf8")
      .replace(/^.*\) /s, "")
      .split(" ");
    return group === foreground;
  }
  const [group, foreground] =
    outputOf("ps", ["-o", "pgid=", "-o", "tpgid=", "-p", `${process.pid}`]).match(/\S+/g) ?? [];
  return group !== undefined && group === foreground;
}

/** Empty where the program is missing. */
function outputOf(program: string, args: string[]): string {
  return (
    spawnSync(program, args, { stdio: ["ignore", "pipe", "ignore"], encoding: "utf8", timeout: DEADLINE_MS }).stdout ??
    ""
  );
}
