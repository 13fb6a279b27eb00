const MAX_LINES = 14;
const MAX_GIT_LINES = 8;
const TRACE_FRAME = /^\s*… /;
/** Errors that only report that an earlier one happened. */
const CONSEQUENCE =
  /dependencies of derivation|dependenc(y|ies) failed|due to failed dependency|returned non-zero exit status|^error: (resolution|build of '\S+'(, '\S+')*) failed$/;
const GIT_FAILED = /^error: (Cannot find Git revision|program 'git' failed|Failed to fetch git repository)/;
const FROM_SSH = /^ssh: |Permission denied|Host key verification failed/;
const FROM_GIT = new RegExp(`^(fatal|remote|ERROR): |^error: RPC failed|${FROM_SSH.source}`);
const SSH_FAILED = /^error: (failed to start SSH|cannot open connection to remote store 'ssh)/;
const NO_MACHINE = /is required to build '|Required system: '|unable to start any build/i;
const NOISE = /^\s*(\(use '--show-trace'|\(stack trace truncated|Command '.*' returned non-zero|\d*\|[\s^]*$)/;

/** A line of a builder's log, inside Nix's error. */
export const QUOTED = /^\s+> /;
/** Gives the derivation, from an explanation. */
export const FAILED_BUILDER =
  /^error: (?:builder for|building of|Cannot build) '(\/[^']+\.drv)'(?: failed| timed out|\.\n\s*Reason: builder failed)/m;

/** At the start of a line, because the output also quotes the journals of failed units. */
export const SWITCH_LOCKED =
  /^Could not acquire lock( - .*)?$|^Failed to .*nixos-rebuild-switch-to-configuration.* (was already loaded|already exists)/m;

/** Where a command runs, so that a remedy names the right machine. */
export type Machine = "host" | "builder";

const HINTS: [RegExp, string | Record<Machine, string>][] = [
  [
    /does not provide attribute.*nixosConfigurations/,
    "The flake has no nixosConfigurations entry for this hostname at that commit.",
  ],
  [
    /No space left on device/,
    {
      host: "Free some disk space on the host (/boot too), for example with nix-collect-garbage.",
      builder: "Free some disk space on the builder, for example with nix-collect-garbage.",
    },
  ],
  [
    // Matches a kill of the command or of a builder, but not of a unit: systemd also kills those for being slow.
    /^.*(signal 9|SIGKILL)|\n(error: |Command |\s+(Reason: |> )).*(signal 9|SIGKILL|Killed signal)/,
    {
      host: "The host may have run out of memory.",
      builder: "The builder may have run out of memory: lower its --max-builds, or give it more.",
    },
  ],
  [
    /^error: git could not fetch [\s\S]*(denied|Authentication|Username|Host key|not found|\b40[134]\b)/m,
    {
      host: "Check the URL, and that root on the host may read that repository: it needs an SSH key or a ~/.netrc.",
      builder:
        "Check the URL, and that the builder's user may read that repository: it needs an SSH key or a ~/.netrc.",
    },
  ],
  [
    NO_MACHINE,
    {
      host: "Check the configuration's nixpkgs.hostPlatform, and the host's remote builders if it has any.",
      builder: "The builder's machine needs binfmt emulation for that system, or a remote builder that it can reach.",
    },
  ],
  [SWITCH_LOCKED, "Someone else is switching this host. Deploy again when they are done."],
  [
    /Pre-switch checks failed|init that is incompatible|‘init’ that is\sincompatible/,
    "This change cannot be made on a running system: deploy with --action boot, then reboot.",
  ],
];

/** The few lines of a failed build that say why, without Nix's trace. */
export function explainBuild(output: string[]): string[] {
  const lines = output.filter((line) => !NOISE.test(line));
  // A builder may print "error:" and go on, but Nix's own verdict comes last.
  const start = lines.findLastIndex((line, index) => isCause(line, lines[index + 1] ?? ""));
  if (start < 0) return explainActivation(output);
  const length = lines.slice(start + 1).findIndex((line) => !/^\s/.test(line) || TRACE_FRAME.test(line));
  const block = lines
    .slice(start, length < 0 ? undefined : start + 1 + length)
    .map((line) => line.replace(/^ {7}(?=error:)/, "").replace(/^ {7}/, "  "));
  const fromGit = GIT_FAILED.test(block[0] ?? "") ? gitsReason(lines.slice(0, start)) : [];
  if (fromGit.length > 0) return [blameGit(block[0] ?? ""), ...fromGit.map((line) => `  ${line}`)];
  if (!/builder (for .*)?failed/.test(block.join("\n")))
    return [...sshsReason(block, lines.slice(0, start)), ...fit(block, MAX_LINES - 5)];
  // Where Nix quotes none of the builder's output, its last lines are just above the error.
  const context = block.some((line) => QUOTED.test(line)) ? [] : lines.slice(Math.max(0, start - 5), start);
  return [...context, ...fit(block, 3)];
}

function isCause(line: string, next: string): boolean {
  const goesOn = /^\s/.test(next) && !TRACE_FRAME.test(next);
  // NixOS's failed assertions start on the line below.
  const hasText = /^\s*error: \S/.test(line) || (line.trim() === "error:" && goesOn);
  return hasText && !CONSEQUENCE.test(line) && !(goesOn && CONSEQUENCE.test(next));
}

/** git writes its own lines just before Nix starts on the error, with the trace between them. */
function gitsReason(before: string[]): string[] {
  const lines = before.filter((line) => !/^(\s|error:$|warning: )/.test(line)).slice(-MAX_GIT_LINES);
  return lines.some((line) => line.startsWith("fatal: "))
    ? [...new Set(lines.filter((line) => FROM_GIT.test(line)))]
    : [];
}

/** Why Nix could not reach a store or a remote builder over SSH, which its own error does not say. */
function sshsReason(block: string[], before: string[]): string[] {
  if (SSH_FAILED.test(block[0] ?? "")) return before.filter((line) => FROM_SSH.test(line)).slice(-2);
  if (!NO_MACHINE.test(block.join("\n"))) return [];
  return [...new Set(before.filter((line) => line.startsWith("cannot build on '")))].slice(-2);
}

/** Nix takes a failed fetch for a commit on another branch, and advises allRefs. */
function blameGit(error: string): string {
  const repository = /repository '?([^'\s]+)/.exec(error)?.[1];
  return `error: git could not fetch ${repository ?? "the flake or one of its inputs"}:`;
}

/** The end of a failed activation's output, after the verdicts that came earlier. */
export function explainActivation(output: string[]): string[] {
  const lines = output.filter((line) => !NOISE.test(line));
  return [...lines.slice(0, -10).filter(isVerdict).slice(-4), ...lines.slice(-10)];
}

/** A line in which switch-to-configuration says what went wrong. */
export function isVerdict(line: string): boolean {
  return /^(warning: (the following|user activation)|Failed to |Activation script snippet )/.test(line);
}

export function hintFor(text: string, machine: Machine = "host"): string | undefined {
  const hint = HINTS.find(([pattern]) => pattern.test(text))?.[1];
  return typeof hint === "object" ? hint[machine] : hint;
}

function fit(lines: string[], first: number): string[] {
  return lines.length <= MAX_LINES ? lines : [...lines.slice(0, first), "  …", ...lines.slice(first + 1 - MAX_LINES)];
}
