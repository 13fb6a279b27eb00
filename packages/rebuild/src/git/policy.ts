import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cleanLine, decodeFile, Fault, messageOf, shortCommit } from "@homelab-deploy/protocol";
import type { Repository } from "./repository.ts";

/** The refs that the patterns allow. A plain name means a branch or a tag, but a tag cannot borrow a branch's name. */
export function allowedRefs(refs: string[], patterns: string[]): string[] {
  const all = new Set(refs);
  const globs = patterns.map((pattern) => ({ full: pattern.startsWith("refs/"), glob: new Bun.Glob(pattern) }));
  return refs.filter((ref) => {
    const name = ref.replace(/^refs\/(heads|tags)\//, "");
    const shadowed = ref.startsWith("refs/tags/") && all.has(`refs/heads/${name}`);
    return globs.some(({ full, glob }) => (full ? glob.match(ref) : !shadowed && glob.match(name)));
  });
}

export async function requireAllowedRef(repository: Repository, commit: string, patterns: string[]): Promise<void> {
  const { commits } = await repository.refs();
  const allowed = allowedRefs([...commits.keys()], patterns);
  if (allowed.some((ref) => commits.get(ref) === commit)) return;
  if ((await repository.refsHolding(commit)).some((ref) => allowed.includes(ref))) return;
  throw new Fault(
    "ref_not_allowed",
    `This host runs only commits that ${patterns.join(" or ")} reaches, and ${shortCommit(commit)} is not one.`,
    "Merge it there first.",
  );
}

export async function requireSigner(
  repository: Repository,
  commit: string,
  signersFile: string,
  workDir: string,
): Promise<void> {
  // ssh-keygen reads neither a byte-order mark nor UTF-16.
  const signers = join(workDir, "allowed-signers");
  writeFileSync(signers, `${readSigners(signersFile)}\n`);
  // Only the file decides: a signature that root's GnuPG keyring trusts must not pass.
  const settings = [
    `gpg.ssh.allowedSignersFile=${signers}`,
    "gpg.openpgp.program=false",
    "gpg.x509.program=false",
    "gpg.minTrustLevel=fully",
  ];
  const verdict = await repository.inMirror(...settings.flatMap((setting) => ["-c", setting]), "verify-commit", commit);
  if (verdict.code === 0) return;
  const said = cleanLine(verdict.stderr.trim(), 400);
  throw new Fault(
    "unsigned_commit",
    `Commit ${shortCommit(commit)} has no SSH signature by an allowed signer${said ? `: ${said}` : "."}`,
    "Sign it with a key that this host's --allowed-signers lists.",
  );
}

function readSigners(file: string): string {
  try {
    return decodeFile(readFileSync(file));
  } catch (error) {
    throw new Fault(
      "unsigned_commit",
      `Cannot read the allowed signers: ${messageOf(error)}.`,
      "Correct the listener's --allowed-signers.",
    );
  }
}
