import { rmSync } from "node:fs";

const SQLITE_CORRUPT = 11;
const SQLITE_NOTADB = 26;

/** Whether SQLite finds the file damaged. One that is merely busy or unreadable is not. */
export async function isDamagedDatabase(path: string): Promise<boolean> {
  // Loaded here, so that only a failed build pays for it.
  const { DatabaseSync } = await import("node:sqlite");
  try {
    using database = new DatabaseSync(path, { readOnly: true });
    return database.prepare("pragma quick_check(1)").get()?.quick_check !== "ok";
  } catch (error) {
    const code = error instanceof Error && "errcode" in error ? Number(error.errcode) & 0xff : 0;
    return code === SQLITE_CORRUPT || code === SQLITE_NOTADB;
  }
}

/** The journals go first, so that none is ever replayed into a new database. */
export function removeDatabase(path: string): void {
  for (const suffix of ["-journal", "-wal", "-shm", ""]) rmSync(`${path}${suffix}`, { force: true });
}
