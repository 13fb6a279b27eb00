import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { attempt } from "./attempt.ts";

/** The `Listen…=` settings of each socket unit in a system, or under "/" of those that are installed. */
export function socketAddresses(root: string): Map<string, string> {
  const dir = join(root, "etc/systemd/system");
  const list = (path: string): string[] => attempt(() => readdirSync(join(dir, path)).sort()) ?? [];
  const read = (path: string): string => attempt(() => readFileSync(join(dir, path), "utf8")) ?? "";
  const sockets = new Set(list(".").flatMap((entry) => /^(.+\.socket)(\.d)?$/.exec(entry)?.[1] ?? []));
  return new Map(
    [...sockets].map((name) => {
      const files = [name, ...list(`${name}.d`).map((file) => `${name}.d/${file}`)];
      return [name, files.flatMap((file) => read(file).match(/^\s*Listen\w+\s*=.*/gm) ?? []).join("\n")];
    }),
  );
}
