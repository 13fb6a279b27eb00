const MAX_LINES = 14;
const ERROR_WITH_TEXT = /^\s*error: \S/;
/** Errors that only report that an earlier one happened. */
const CONSEQUENCE = /dependencies of derivation|dependenc(y|ies) failed|returned non-zero exit status/;
const NOISE = /^\s*(\(use '--show-trace'|\(stack trace truncated|Command '.*' returned non-zero|\d*\|[\s^]*$)/;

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
    /signal 9|SIGKILL/,
    {
      host: "The host may have run out of memory.",
      builder: "The builder may have run out of memory: lower its --max-builds, or give it more.",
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
  const isCause = (line: string, index: number): boolean =>
    ERROR_WITH_TEXT.test(line) &&
    !CONSEQUENCE.test(`${line}${/^\s/.test(lines[index + 1] ?? "") ? lines[index + 1] : ""}`);
  // A builder may print "error:" and go on, but Nix's own verdict comes last.
  const start = lines.findLastIndex(isCause);
  if (start < 0) return explainActivation(output);
  const length = lines.slice(start + 1).findIndex((line) => !/^\s/.test(line) || /^\s*… /.test(line));
  const block = lines.slice(start, length < 0 ? undefined : start + 1 + length);
  // Without the builder's last words in the block, they stand just above it.
  const quotesLog = !/builder (for .*)?failed/.test(block.join("\n")) || block.some((line) => /^\s*> /.test(line));
  const context = quotesLog ? [] : lines.slice(Math.max(0, start - 5), start);
  return [...context, ...fit(block).map((line) => line.replace(/^ {7}(?=error: )/, "").replace(/^ {7}/, "  "))];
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

function fit(lines: string[]): string[] {
  return lines.length <= MAX_LINES ? lines : [...lines.slice(0, 3), "  …", ...lines.slice(4 - MAX_LINES)];
}
