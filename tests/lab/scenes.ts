// What many tests of a single host start from.
import { existsSync, rmSync } from "node:fs";
import type { Host } from "./host.ts";
import { Lab } from "./lab.ts";
import { until } from "./wait.ts";

/** Fails on a system whose note starts with "bad". */
export const CHECK =
  'if grep -q ^bad "$HOMELAB_DEPLOY_SYSTEM_ROOT/run/current-system/note"; then echo "port 53 is closed" >&2; exit 1; fi';

export const CHECKED = { "health-command": CHECK, "health-timeout": "1" };
export const REBOOTS = { ...CHECKED, "reboot-command": 'touch "$HOMELAB_DEPLOY_SYSTEM_ROOT/rebooting"' };

export const startChecked = (flags = {}) => Lab.start({ web1: { flags: { ...CHECKED, ...flags } } });

/** The notes of a host that runs one system and would boot it. */
export const all = (note: string) => ({ running: note, profile: note, boot: note });

/** Commits a system and deploys it to web1. */
export async function deployNew(lab: Lab, change, ...args: string[]) {
  await lab.repo.commit(typeof change === "string" ? { note: change } : change);
  return lab.deploy("web1", ...args);
}

/** Runs a command on web1, and returns its final response. */
export async function onWeb1(lab: Lab, command: string, ...args: string[]) {
  return (await lab.cli([command, "deploy.test.web1", "--json", ...args])).json.hosts[0];
}

export const generationsOf = async (lab: Lab) =>
  (await onWeb1(lab, "generations")).generations.map(({ number }) => number);

export async function askedToReboot(host: Host) {
  await until(() => existsSync(`${host.root}/rebooting`));
  rmSync(`${host.root}/rebooting`);
}
