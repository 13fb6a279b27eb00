import { parseValue, repeated, toggle, type Values } from "@homelab-deploy/command-line";
import { checkRecipients, pushSecrets, readSecretStates } from "@homelab-deploy/fleet";
import {
  choice,
  SecretName,
  type SecretState,
  type SecretStateName,
  succeeded,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { type Command, type Context, defineCommand } from "../command.ts";
import { deployFlags } from "../deploy-options.ts";
import { present, presentAnswers, presentReport } from "../render/present.ts";
import { formatTable, formatTime } from "../render/table.ts";
import { chooseCommands } from "../secrets/choose.ts";
import { readValues } from "../secrets/read-values.ts";
import { targetFlags, withTarget } from "../with-target.ts";

const flags = {
  only: { ...repeated(SecretName, { hint: "NAME", about: "Push only this secret" }), typedOnly: true },
  prune: toggle("Also delete the values that neither the inventory nor any system on the host has a use for", {
    typedOnly: true,
  }),
  exclude: deployFlags.exclude,
  ...targetFlags,
};

const STATES: Record<string, string> = {
  installed: "installed",
  outdated: "outdated: push again",
  missing: "missing",
  waiting: "not declared yet",
  undeclared: "no longer declared",
} satisfies Record<SecretStateName, string>;

export const secrets: Command = defineCommand({
  about: "Sends secrets from your password manager to hosts, or shows which they have.",
  synopsis: "push|status [TARGET]... [OPTIONS]",
  flags,
  examples: [
    "hd-deploy secrets push web1",
    "hd-deploy secrets push --tier prod --all --only db",
    "hd-deploy secrets status",
  ],
  run(values, { positionals: [verb, ...positionals], ...context }) {
    if (verb === undefined)
      throw new UsageProblem("secrets needs push or status.", "Write: hd-deploy secrets push HOST");
    const action = { push, status }[parseValue(choice(["push", "status"]), verb, "The word after secrets")];
    return action(values, { ...context, positionals });
  },
});

function push(values: Values<typeof flags>, context: Context): Promise<number> {
  const { only, prune } = values;
  if (prune && only.length > 0)
    throw new UsageProblem("--prune would delete what --only leaves out.", "Leave one of them out.");
  return withTarget(values, context, { exclude: values.exclude.flat() }, async (target) => {
    const commands = chooseCommands(target.hostnames, target.settings.inventory, only, prune);
    const checked = await checkRecipients(target, [...commands.keys()]);
    const ready = checked.hosts.filter(succeeded).map(({ hostname }) => hostname);
    const refused = { ...checked, ok: false, hosts: checked.hosts.filter((host) => !succeeded(host)) };
    if (checked.problem || ready.length === 0) return presentReport({ ...refused, skipped: ready }, values, context);

    const wanted = new Map([...commands].filter(([hostname]) => ready.includes(hostname)));
    // Before the live view starts, which would draw over a prompt.
    const read = await readValues(wanted, context.env, context.signal);
    return present(values, context, (observer) => pushSecrets(target, { values: read, prune }, refused, observer));
  });
}

async function status(values: Values<typeof flags>, context: Context): Promise<number> {
  if (values.prune || values.only.length > 0)
    throw new UsageProblem("--only and --prune are for secrets push.", "Leave them out.");
  const report = await withTarget(values, context, { reading: true, exclude: values.exclude.flat() }, readSecretStates);
  const rows = report.hosts.flatMap(({ hostname, secrets = [] }) => secrets.map((each) => [hostname, ...toRow(each)]));
  return presentAnswers(report, values, context, () =>
    rows.length > 0 ? formatTable(["HOST", "SECRET", "STATE", "SINCE"], rows) : "No host has or declares a secret.",
  );
}

function toRow({ name, state, since }: SecretState): string[] {
  return [name, (Object.hasOwn(STATES, state) && STATES[state]) || state, since === null ? "" : formatTime(since)];
}
