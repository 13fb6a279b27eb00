import type { Lab } from "./lab.ts";
import { binary, type Env, run } from "./processes.ts";
import { until } from "./wait.ts";

/** hd-deploy on a real terminal: a tmux server of the lab's own. */
export async function inTerminal(lab: Lab, args: string[], { columns = 100, rows = 24, env = {} as Env } = {}) {
  const socket = lab.path(`tmux-${crypto.randomUUID().slice(0, 8)}`);
  const tmux = (...words: string[]) =>
    run(["tmux", "-u", "-f", "/dev/null", "-S", socket, ...words], { env: { ...lab.clientEnv, ...env } });
  const shell = ["sh", "-c", 'trap : INT; "$@"; echo "exit $?"; sleep 300', "sh", binary("hd-deploy"), ...args];
  await tmux("new-session", "-d", "-x", `${columns}`, "-y", `${rows}`, ...shell);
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
