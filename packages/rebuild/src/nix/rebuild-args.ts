import { UsageProblem } from "@homelab-deploy/protocol";

const IMPURE_ARGUMENT =
  /^(--(impure|override-input|override-flake|update-input|recreate-lock-file|no-write-lock-file|no-pure-eval)\b|pure-eval$)/;
/** These act on the activation, which is then nixos-rebuild's to run. */
const FOR_ACTIVATION = ["--install-bootloader", "--install-grub", "--use-remote-sudo", "--sudo", "--target-host"];

const OWN_PROFILE = { unless: ["system"], remedy: "The listener verifies and rolls back the system profile only." };
const OWN_SOURCE = { unless: [], remedy: "The listener chooses the system: see --flake-url and --flake-attribute." };
/** No deploy can succeed with these, unless they have a value that makes them do nothing. */
const REFUSED: Record<string, { unless: string[]; remedy: string }> = {
  "--build-host": { unless: ["", "localhost"], remedy: "Use Nix's remote builders: nix.buildMachines, or --builders." },
  "--target-host": { unless: ["", "localhost"], remedy: "Run a listener on that host." },
  "--profile-name": OWN_PROFILE,
  "-p": OWN_PROFILE,
  "--rollback": OWN_SOURCE,
  "--store-path": OWN_SOURCE,
};

export interface RebuildArgs {
  /** For every call of nixos-rebuild. */
  common: string[];
  /** Taken out of the arguments, because the bash nixos-rebuild refuses it for a build. */
  specialisation: string | undefined;
  /** An argument that only nixos-rebuild's own activation can honour. */
  forActivation: string | undefined;
}

/** Whether one commit can give different systems with these arguments. */
export function isImpure(args: string[]): boolean {
  return args.some((arg) => IMPURE_ARGUMENT.test(arg));
}

/** Sorts a listener's extra arguments, and throws for one with which every deploy would fail. */
export function readRebuildArgs(args: string[]): RebuildArgs {
  const read: RebuildArgs = { common: [], specialisation: undefined, forActivation: undefined };
  for (let at = 0; at < args.length; at++) {
    const arg = args[at] ?? "";
    const [name = "", attached] = arg.split(/=(.*)/s, 2);
    if (name === "--specialisation" || name === "-c") {
      read.specialisation = attached ?? args[++at];
      if (!read.specialisation)
        throw new UsageProblem(`--rebuild-arg=${name} has no name.`, "Use --specialisation NAME.");
      continue;
    }
    const refusal = Object.hasOwn(REFUSED, name) ? REFUSED[name] : undefined;
    if (refusal && !refusal.unless.some((value) => value === (attached ?? args[at + 1])))
      throw new UsageProblem(`--rebuild-arg=${name} would make every deploy fail.`, refusal.remedy);
    if (FOR_ACTIVATION.includes(name)) read.forActivation = name;
    read.common.push(arg);
  }
  return read;
}
