import { basename } from "node:path";
import { hashPart } from "./catalog.ts";
import type { PathInfo } from "./closure.ts";
import type { SigningKey } from "./signing-key.ts";

/** Names the content too, because a path that is built again may differ, and a proxy may keep the old one. */
export function narUrl({ path, narHash }: PathInfo): string {
  return `nar/${hashPart(path)}-${narHash}.nar.zst`;
}

/** Signed here and not in the store, which an untrusted user of the daemon cannot do. */
export function narinfo(info: PathInfo, key: SigningKey): string {
  const { path, narHash, narSize, deriver, ca } = info;
  const references = info.references.toSorted();
  const signature = key.sign(`1;${path};sha256:${narHash};${narSize};${references.join(",")}`);
  return [
    `StorePath: ${path}`,
    `URL: ${narUrl(info)}`,
    "Compression: zstd",
    `NarHash: sha256:${narHash}`,
    `NarSize: ${narSize}`,
    `References: ${references.map((reference) => basename(reference)).join(" ")}`,
    ...(deriver ? [`Deriver: ${basename(deriver)}`] : []),
    ...[...new Set([...info.signatures, signature])].map((each) => `Sig: ${each}`),
    ...(ca ? [`CA: ${ca}`] : []),
    "",
  ].join("\n");
}
