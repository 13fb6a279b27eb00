import { dirname, isAbsolute } from "node:path";
import type { Environment } from "@homelab-deploy/command-line";

const NAME = "hd-mcp";
const INSTALL = "Install it, with nix profile install or in environment.systemPackages, and run init again.";

/** An absolute path, because an assistant often starts its servers with another PATH than the shell's. */
export function findMcpCommand(env: Environment, warn: (message: string) => void): string {
  const dirs = [dirname(process.execPath), ...(env.PATH ?? "").split(":")].filter((dir) => isAbsolute(dir));
  // Links are not followed: a profile's link outlives the store path that it points to today.
  const found = dirs.flatMap((dir) => Bun.which(NAME, { PATH: dir }) ?? []);
  const lasting = found.find((path) => !path.startsWith(`${env.NIX_STORE_DIR ?? "/nix/store"}/`));
  if (lasting) return lasting;
  warn(
    found[0]
      ? `mcp.json names an ${NAME} in the Nix store, which garbage collection may delete. ${INSTALL}`
      : `mcp.json will not work yet: there is no ${NAME} beside hd-deploy or on PATH. ${INSTALL}`,
  );
  return found[0] ?? NAME;
}
