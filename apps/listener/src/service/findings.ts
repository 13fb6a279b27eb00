// What `doctor` checks on a host and on a builder alike.
import { existsSync, statfsSync } from "node:fs";
import { type Finding, formatBytes } from "@homelab-deploy/protocol";
import { missingTools } from "../job/launch.ts";

export function checkTools(tools: string[]): Finding {
  const missing = missingTools([...new Set(tools)]).map(({ message }) => message);
  return { topic: "tools", level: missing.length > 0 ? "error" : "ok", message: missing.join("\n") || "all found" };
}

export function checkDisk(name: string, path: string, enough: number): Finding[] {
  if (!existsSync(path)) return [];
  const { bavail, bsize } = statfsSync(path);
  const free = bavail * bsize;
  const message = `${formatBytes(free)} free in ${path}`;
  if (free >= enough) return [{ topic: `disk (${name})`, level: "ok", message }];
  const remedy =
    name === "state"
      ? "Make room on that file system: no job can be recorded without it."
      : "Make room, for example with nix-collect-garbage --delete-older-than 30d.";
  return [
    {
      topic: `disk (${name})`,
      level: free < enough / 10 ? "error" : "warning",
      message: `Only ${message}.\n${remedy}`,
    },
  ];
}
