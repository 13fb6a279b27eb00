import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cleanLine, decodeFile, Fault, messageOf, shortCommit, shortRef } from "@homelab-deploy/protocol";
import type { Repository } from "./repository.ts";

const OTHER_SIGNATURES: [RegExp, string][] = [
  [/BEGIN PGP/, "GPG"],
  [/BEGIN SIGNED MESSAGE/, "an X.509 certificate"],
];

/** The refs that the patterns allow. A plain name means a branch or a tag, but a tag cannot borrow a branch's name. */
export function allowedRefs(refs: string[], patterns: string[]): string[] {
  const all = new Set(refs);
  const globs = patterns.map((pattern) => ({ full: pattern.startsWith("refs/"), glob: new Bun.Glob(pattern) }));
  return refs.filter((ref) => {
    const name = shortRef(ref);
    const shadowed = ref.startsWith("refs/tags/") && all.has(`refs/heads/${name}`);
    return globs.some(({ full, glob }) => (full ? glob.match(ref) : !shadowed && glob.match(name)));
  });
}

export async function requireAllowedRef(
  repository: Repository,
  commit: string,
  patterns: string[],
  rule: string = "This host runs",
): Promise<void> {
  const { commits } = await repository.refs();
  const allowed = allowedRefs([...commits.keys()], patterns);
  if (allowed.some((ref) => commits.get(ref) === commit)) return;
  if ((await repository.refsHolding(commit)).some((ref) => allowed.includes(ref))) return;
  throw new Fault(
    "ref_not_allowed",
    `${rule} only commits that ${patterns.join(" or ")} reaches, and ${shortCommit(commit)} is not one.`,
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
  const { stdout } = await repository.inMirror("cat-file", "commit", commit);
  const [what, remedy] = explainRefusal(stdout, verdict.stderr);
  throw new Fault("unsigned_commit", `Commit ${shortCommit(commit)} ${what}`, remedy);
}

/** git has decided. The commit's header and ssh-keygen's words only say why. */
function explainRefusal(commitObject: string, stderr: string): [what: string, remedy: string] {
  const sign = "Sign it with a key that this host's --allowed-signers lists.";
  // The message, which follows the first empty line, may quote a signature.
  const [header = ""] = commitObject.split("\n\n", 1);
  const [, format] = /^gpgsig (.*)/m.exec(header) ?? [];
  if (format === undefined) return ["is not signed.", sign];
  const other = OTHER_SIGNATURES.find(([pattern]) => pattern.test(format));
  if (other) {
    return [
      `is signed with ${other[1]}, and --allowed-signers takes only SSH signatures.`,
      "Set git's gpg.format to ssh, and sign it with a listed key. A merge on a forge's web page has the forge's own signature.",
    ];
  }
  const said = cleanLine(stderr.trim(), 400);
  const [, key] = /^Good "git" signature with (\S+ key \S+)/m.exec(stderr) ?? [];
  if (key && /has expired|not yet valid/.test(stderr)) {
    return [
      `is signed by the ${key}, which --allowed-signers does not allow at the commit's date.`,
      "Sign it with a current key, or change that key's valid-after or valid-before.",
    ];
  }
  if (key)
    return [
      `is signed by the ${key}, which this host's --allowed-signers does not list.`,
      "Add that key to the file, or sign the commit with a listed one.",
    ];
  if (/incorrect signature|Couldn't parse signature|sshsig_armor: |bad\/incompatible signature/.test(stderr)) {
    return [
      "has an invalid signature: the commit or the signature was changed after signing.",
      "Find out who changed it. If it is sound, sign it again with git commit --amend -S.",
    ];
  }
  return [`has no SSH signature by an allowed signer${said ? `: ${said}` : "."}`, sign];
}

export function readSigners(file: string): string {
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
