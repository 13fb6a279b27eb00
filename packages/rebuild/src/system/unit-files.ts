// What a system's unit files say. Under the root "/" they are those that are installed.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { attempt } from "./attempt.ts";

const UNITS = "etc/systemd/system";

/** The `Listen…=` settings of each socket unit that has any. */
export function socketAddresses(root: string): Map<string, string> {
  const sockets = new Set(
    entriesOf(join(root, UNITS)).flatMap((entry) => /^(.+\.socket)(\.d)?$/.exec(entry)?.[1] ?? []),
  );
  return new Map(
    [...sockets].flatMap((name) => {
      const settings = textOf(root, name).match(/^Listen\w+=.*/gm);
      return settings ? [[name, settings.sort().join("\n")] as const] : [];
    }),
  );
}

/** Whether a switch may restart the service when it changes. */
export function mayRestart(root: string, service: string): boolean {
  const forbids =
    /^(X-RestartIfChanged=(false|no|0)|(X-ReloadIfChanged|X-OnlyManualStart|RefuseManualStop)=(true|yes|1))$/m;
  return !forbids.test(textOf(root, service));
}

/** With its drop-ins. */
function textOf(root: string, unit: string): string {
  const path = join(root, UNITS, unit);
  const files = [path, ...entriesOf(`${path}.d`).map((name) => join(`${path}.d`, name))];
  return files.map((file) => attempt(() => readFileSync(file, "utf8")) ?? "").join("\n");
}

function entriesOf(dir: string): string[] {
  return attempt(() => readdirSync(dir)) ?? [];
}
