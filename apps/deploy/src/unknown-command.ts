import { didYouMean, quote, UsageProblem } from "@homelab-deploy/protocol";

/** What other tools call a thing, and how it is written here. */
const FOREIGN_COMMANDS: [words: string[], remedy: string][] = [
  [["diff", "dry-run", "preview"], "To see what a deploy would change, write: hd-deploy plan HOST"],
  [["watch", "top"], "To watch the hosts, write: hd-deploy status --watch\nTo watch a job: hd-deploy logs --follow"],
  [["apply", "switch", "update", "upgrade"], "To deploy, write: hd-deploy deploy HOST..."],
  [["boot", "test", "dry-activate"], "It is an action. Write: hd-deploy deploy HOST --action ACTION"],
  [["list", "ls"], "To list the hosts, write: hd-deploy hosts"],
  [["undo", "revert"], "To go back, write: hd-deploy rollback HOST"],
];

/** `names` are the commands and aliases that there are. */
export function unknownCommand(word: string, names: string[]): UsageProblem {
  const what = `${quote(word)} is no command, subject or alias.`;
  const [, remedy] = FOREIGN_COMMANDS.find(([words]) => words.includes(word)) ?? [];
  return remedy
    ? new UsageProblem(what, remedy)
    : new UsageProblem(what + didYouMean(word, names), "To deploy a host by name, write: hd-deploy deploy HOST");
}
