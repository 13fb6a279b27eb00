import { run } from "../lab/processes.ts";
import { CANNOT_BOOT, LISTENER, Site } from "../systemd/site.ts";

const DEFAULT_WAITS = { HOMELAB_DEPLOY_DISCOVER_TIMEOUT: "", HOMELAB_DEPLOY_CONNECT_TIMEOUT: "" };

export function requireSystemd() {
  if (CANNOT_BOOT) throw new Error(`Cannot measure under systemd: ${CANNOT_BOOT}.`);
}

/** The systemd test hosts, used as an admin would use them. */
export class BenchSite extends Site {
  private readonly closers: (() => unknown)[] = [];

  /** hd-deploy with its default waits, which has to succeed. Returns what it prints. */
  async asUser(...args: string[]) {
    const done = await this.spawn(args, DEFAULT_WAITS).exited;
    if (done.code !== 0) throw new Error(done.output);
    return done.output;
  }

  /** Restarts web1's listener with a variable set to this value, or unset. */
  async restartListener(variable: string, value?: string) {
    const nextConnection = (await this.journal()).split("event=connected").length;
    await this.web1.sh(`
      systemctl ${value ? `set-environment ${variable}=${value}` : `unset-environment ${variable}`}
      systemctl restart ${LISTENER}
    `);
    await this.connected(nextConnection);
  }

  /** Puts a file into the running web1. */
  async copyToWeb1(from: string, to: string) {
    await run(["install", "-D", "-m", "700", from, `/proc/${this.web1.pid}/root${to}`]);
  }

  /** Runs when the site ends. */
  defer(close: () => unknown) {
    this.closers.push(close);
  }

  override async [Symbol.asyncDispose]() {
    await Promise.allSettled(this.closers.map(async (close) => close()));
    await super[Symbol.asyncDispose]();
  }
}
