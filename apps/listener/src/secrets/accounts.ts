import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Problem, quote } from "@homelab-deploy/protocol";
import type { Declaration } from "./manifest.ts";

export interface Permissions {
  uid: number;
  gid: number;
  mode: number;
}

/** Without an owner, a file is this process's own. Without a group, it gets its owner's. */
export function permissionsOf({ owner, group, mode }: Declaration, root: string): Permissions {
  const own = [process.getuid?.() ?? 0, process.getgid?.() ?? 0];
  const [uid = 0, ownersGid = 0] = owner ? idsOf(owner, "user", root) : own;
  const [gid = 0] = group ? idsOf(group, "group", root) : [ownersGid];
  return { uid, gid, mode: Number.parseInt(mode, 8) };
}

/** Reads the files, because no name service runs yet early in a boot. */
function idsOf(account: string, kind: "user" | "group", root: string): number[] {
  const table = kind === "user" ? "/etc/passwd" : "/etc/group";
  const rows = readFileSync(existsSync(join(root, table)) ? join(root, table) : table, "utf8").split("\n");
  const isId = /^\d{1,9}$/.test(account);
  const row = rows.map((line) => line.split(":")).find((fields) => fields[isId ? 2 : 0] === account);
  if (row) return row.slice(2, 4).map(Number);
  if (isId) return [Number(account)];
  throw new Problem(
    `there is no ${kind} ${quote(account)}.`,
    "Declare it in users.users or users.groups. A service with DynamicUser takes root's file through LoadCredential.",
  );
}
