import type { Lab } from "./lab.ts";
import { binary, type Env, run } from "./processes.ts";
import type { Sandbox } from "./sandbox.ts";
import { until } from "./wait.ts";

/** hd-deploy on a real terminal, which then shows its exit status. */
export function inTerminal(lab: Lab, args: string[], { columns = 100, rows = 24, env = {} as Env } = {}) {
  const shell = ["sh", "-c", 'trap : INT; "$@"; echo "exit $?"; sleep 300', "sh", binary("hd-deploy"), ...args];
  return openTerminal(lab, shell, { columns, rows, env: { ...lab.clientEnv, ...env } });
}

/** Runs a command in a tmux server of the lab's own. */
export async function openTerminal(
  lab: Sandbox,
  argv: string[],
  { columns, rows = 24, env }: { columns: number; rows?: number; env: Env },
) {
  const socket = lab.path(`tmux-${crypto.randomUUID().slice(0, 8)}`);
  const tmux = (...words: string[]) =>
    run(["tmux", "-u", "-f", "/dev/null", "-S", socket, ...words], { env, cwd: lab.dir });
  await tmux("new-session", "-d", "-x", `${columns}`, "-y", `${rows}`, ...argv);
  /** The screen and all that has scrolled off it. */
  const screen = (...flags: string[]) => tmux("capture-pane", "-p", "-S", "-", ...flags);
  return {
    tmux,
    screen,
    async shows(pattern: RegExp) {
      let last = "";
      await until(
        async () => {
          last = await screen();
          return pattern.test(last);
        },
        () => `${pattern} in:\n${last}`,
      );
      return last;
    },
  };
}
