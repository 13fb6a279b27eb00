import { readlinkSync } from "node:fs";
import { namesIn } from "../system/files.ts";

/** Whether a process works in this path, or has it open, or a file in it, or a companion such as PATH.lock. */
export function isInUse(realPath: string): boolean {
  const isPart = (target: string): boolean =>
    target === realPath || target.startsWith(`${realPath}/`) || target.startsWith(`${realPath}.lock`);
  return namesIn("/proc")
    .filter((name) => /^\d+$/.test(name))
    .some((pid) =>
      ["cwd", ...namesIn(`/proc/${pid}/fd`).map((fd) => `fd/${fd}`)].some((link) =>
        isPart(targetOf(`/proc/${pid}/${link}`)),
      ),
    );
}

// A process may end at any moment, or be another user's.
function targetOf(link: string): string {
  try {
    return readlinkSync(link);
  } catch {
    return "";
  }
}
