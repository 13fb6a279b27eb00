import { basename } from "node:path";
import type { PathInfo } from "./closure.ts";

export function hashPart(path: string): string {
  return basename(path).slice(0, 32);
}

/** The closures on offer. The server finds paths only here, so it can serve nothing else of the store. */
export class Catalog {
  private readonly closures = new Map<string, string[]>();
  private readonly paths = new Map<string, PathInfo>();

  find(hash: string): PathInfo | undefined {
    return this.paths.get(hash);
  }

  add(system: string, closure: PathInfo[]): void {
    for (const info of closure) this.paths.set(hashPart(info.path), info);
    this.closures.set(
      system,
      closure.map(({ path }) => hashPart(path)),
    );
  }

  retain(systems: string[]): void {
    for (const system of this.closures.keys()) if (!systems.includes(system)) this.closures.delete(system);
    const needed = new Set([...this.closures.values()].flat());
    for (const hash of this.paths.keys()) if (!needed.has(hash)) this.paths.delete(hash);
  }
}
