import { join } from "node:path";
import { entriesOf, type FileEntry, filesBelow, textOf } from "../system/files.ts";
import type { Git } from "./damage.ts";

/** The locks and half-written refs that a killed git leaves. In a repository that is in use, they may be live. */
export function leftoverFiles(gitDir: string): string[] {
  const refs = entriesOf(join(gitDir, "refs")).flatMap(({ path, stats }) =>
    stats.isDirectory() ? filesBelow(path) : [],
  );
  const isLock = ({ path, stats }: FileEntry): boolean => stats.isFile() && path.endsWith(".lock");
  const isTorn = ({ path }: FileEntry): boolean => !/^([0-9a-f]{40}|ref: )/.test(textOf(path));
  return [...entriesOf(gitDir).filter(isLock), ...refs.filter((ref) => isLock(ref) || isTorn(ref))].map(
    ({ path }) => path,
  );
}

/** The refs that kept the last fetch from storing its own: git cannot hold both `fix` and `fix/dns`, and Nix never prunes. */
export async function refsInTheWay(gitDir: string, git: Git): Promise<string[]> {
  const fetched = [...textOf(join(gitDir, "FETCH_HEAD")).matchAll(/\t(branch|tag) '(\S+)' of /g)].map(
    ([, kind, name]) => `refs/${kind === "tag" ? "tags" : "heads"}/${name}`,
  );
  if (fetched.length === 0) return [];
  const { stdout } = await git("for-each-ref", "--format=%(refname)");
  const stored = new Set(stdout.split("\n").filter(Boolean));
  const missing = fetched.filter((ref) => !stored.has(ref));
  return [...stored].filter((ref) =>
    missing.some((other) => other.startsWith(`${ref}/`) || ref.startsWith(`${other}/`)),
  );
}
