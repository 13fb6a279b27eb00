import {
  AnyText,
  answerHelp,
  defaultConfigFile,
  type Environment,
  EXIT,
  type Flags,
  firstPositional,
  loadConfig,
  mergeFlags,
  optional,
  parseConfig,
  print,
  refuseArguments,
  refuseMisspeltVariables,
  refuseUnknownSettings,
  renderHelp,
  scan,
  scanOnly,
  settingNames,
  stopSignal,
  toggle,
  type Usage,
} from "@homelab-deploy/command-line";
import { cleanText, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import { deploy } from "./commands/deploy.ts";
import { commands } from "./commands/index.ts";
import { printJson } from "./render/json.ts";
import { readAliases } from "./selection.ts";
import { unknownCommand } from "./unknown-command.ts";

const allFlags: Flags = mergeFlags(Object.values(commands).map((command) => command.flags));
const helpFlags: Flags = {
  help: toggle("", { short: "h" }),
  version: toggle(""),
  completions: optional(AnyText, { hint: "SHELL", about: "" }),
};

const usage: Usage = {
  name: "hd-deploy",
  about: "Deploys NixOS hosts over NATS. With a subject or an alias in place of a command, it deploys there.",
  synopsis: "COMMAND|SUBJECT|ALIAS [OPTIONS]",
  flags: {},
  commands,
  shortForm: deploy.flags,
  examples: ["hd-deploy hosts", "hd-deploy deploy.test.all --branch some/branch", "hd-deploy deploy ns1 --action boot"],
};

/** Finds the command that the arguments mean, and runs it. */
export async function dispatch(args: string[], env: Environment): Promise<number> {
  const signal = stopSignal();
  try {
    return await runCommand(args, env, signal);
  } catch (cause) {
    const error = signal.aborted ? "Interrupted." : cleanText(messageOf(cause));
    if (wantsJson(args, env)) printJson({ ok: false, hosts: [], missing: [], error });
    if (signal.aborted) return EXIT.interrupted;
    throw cause;
  }
}

async function runCommand(args: string[], env: Environment, signal: AbortSignal): Promise<number> {
  const at = firstPositional(args, { ...allFlags, ...helpFlags });
  const word = at === undefined ? undefined : args[at];
  if (at === undefined || word === undefined) {
    if (await answerHelp(args, usage)) return EXIT.ok;
    if (args.length === 0) print(`${await renderHelp(usage, process.stderr)}\n`, process.stderr);
    throw new UsageProblem("No command or target is named.", "hd-deploy --help lists the commands.");
  }
  if (word === "completions") {
    const [shell = "", ...stray] = args.toSpliced(at, 1);
    refuseArguments({ positionals: stray });
    return runCommand(["--completions", shell], env, signal);
  }
  if (word === "help") return runCommand([...args.toSpliced(at, 1), "--help"], env, signal);

  const named = Object.hasOwn(commands, word) ? commands[word] : undefined;
  const command = named ?? deploy;
  const rest = named ? args.toSpliced(at, 1) : args;
  if (await answerHelp(rest, { ...command, name: `hd-deploy ${named ? word : "deploy"}` })) return EXIT.ok;

  // Without a command, only a subject or an alias deploys. A bare word may be a misspelt command.
  if (!named && !word.includes(".")) {
    const aliases = readAliases(loadConfig(scanOnly("config", args, allFlags), env), env);
    if (!aliases.get(word) && word === "version") return runCommand(["--version"], env, signal);
    if (!aliases.get(word)) throw unknownCommand(word, [...Object.keys(commands), ...aliases.names]);
  }

  const scanned = scan(rest, named?.flags ?? allFlags);
  const config = command.ignoresConfig ? parseConfig("", defaultConfigFile(env)) : loadConfig(scanned, env);
  refuseUnknownSettings(config, settingNames(allFlags));
  refuseMisspeltVariables(env, allFlags);
  return command.run(scan(rest, command.flags), {
    ...scanned,
    config,
    env,
    signal,
  });
}

/** Read loosely, because this is also asked when the arguments are wrong. */
function wantsJson(args: string[], env: Environment): boolean {
  return args.includes("--json") || /^(1|true|yes|on)$/i.test(env.HOMELAB_DEPLOY_JSON ?? "");
}
