// What a system's unit files say. Under the root "/" they are those that are installed.
import { join } from "node:path";
import { namesIn, textOf } from "./files.ts";

const UNITS = "etc/systemd/system";

/** The `Listen…=` settings of each socket unit that has any. */
export function socketAddresses(root: string): Map<string, string> {
  const sockets = new Set(namesIn(join(root, UNITS)).flatMap((entry) => /^(.+\.socket)(\.d)?$/.exec(entry)?.[1] ?? []));
  return new Map(
    [...sockets].flatMap((name) => {
      const settings = unitText(root, name).match(/^Listen\w+=.*/gm);
      return settings ? [[name, settings.sort().join("\n")] as const] : [];
    }),
  );
}

/** Whether a switch may restart the service when it changes. */
export function mayRestart(root: string, service: string): boolean {
  const forbids =
    /^(X-RestartIfChanged=(false|no|0)|(X-ReloadIfChanged|X-OnlyManualStart|RefuseManualStop)=(true|yes|1))$/m;
  return !forbids.test(unitText(root, service));
}

/** With its drop-ins. */
function unitText(root: string, unit: string): string {
  const path = join(root, UNITS, unit);
  const files = [path, ...namesIn(`${path}.d`).map((name) => join(`${path}.d`, name))];
  return files.map(textOf).join("\n");
}
