import { expect, test } from "bun:test";
import { binary, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { openTerminal } from "../lab/terminal.ts";

const STARTS = {
  bash: ["bash", "--noprofile", "--norc"],
  zsh: ["zsh", "-f"],
  fish: ["fish", "--no-config"],
};
const LOADS = {
  bash: "for f in _hd-*; do . ./$f; done",
  zsh: "fpath=($PWD $fpath); autoload compinit; compinit -u -D",
  fish: "set fish_autosuggestion_enabled 0; for f in _hd-*; source $f; end",
};

test.each(Object.keys(STARTS))("%s completes commands, flags, choices and files", async (shell) => {
  await using lab = new Sandbox();
  for (const name of ["hd-deploy", "hd-listener", "hd-mcp"]) {
    lab.write(`_${name}`, await run([binary(name), "--completions", shell]));
    lab.write(`bin/${name}`, "", 0o755);
  }
  lab.write("some-key.nkey", "");
  const terminal = await openTerminal(lab, STARTS[shell], { columns: 200, env: lab.env });
  await terminal.tmux("send-keys", `${LOADS[shell]}; expr 6 \\* 7`, "Enter");
  await terminal.shows(/^42$/m);
  const cases = [
    ["hd-deploy gener", "hd-deploy generations"],
    ["hd-deploy deploy --one-p", "hd-deploy deploy --one-per-role"],
    ["hd-deploy deploy.test.all --action dry", "--action dry-activate"],
    ["hd-deploy logs --fo", "logs --follow"],
    ["hd-listener --nkey-file some-", "--nkey-file some-key.nkey"],
    ["hd-mcp --enable-a", "--enable-admin"],
  ];
  for (const [typed, completed] of cases) {
    await terminal.tmux("send-keys", "C-u", typed, "Tab");
    expect(await terminal.shows(new RegExp(completed))).toContain(completed);
  }
});
