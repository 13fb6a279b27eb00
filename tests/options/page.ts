// Makes docs/options.md from the modules' declarations.
import { join } from "node:path";
import { evalNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";

export const PAGE = join(REPOSITORY, "docs/options.md");
export const MODULES = `[ ${REPOSITORY}/nix/modules ${REPOSITORY}/nix/modules/host.nix ]`;

interface Option {
  name: string;
  description: string;
  type: string;
  default: string | null;
  example: string | null;
}

const OPENING = `# NixOS options

<!-- Generated from nix/modules by \`npm run docs:options\`. Edit the descriptions there. -->

This page lists every option of the NixOS modules. [\`fleet.nix\`](nixos.md#fleetnix) sets those that a host needs, such as
its tier and the NATS URL, so you usually add only a few:

\`\`\`nix
services.homelab-deploy.listener = {
  healthUnits = [ "nginx" ];
  keepGenerations = 20;
};
\`\`\`

The defaults below are those without \`fleet.nix\`. An option whose default is \`null\` can be set to \`null\` too. Most options
are also a flag, which \`--help\` explains: \`maxBuilds\` is \`--max-builds\`, and a list such as \`rebuildArgs\` repeats
\`--rebuild-arg\`.`;

/** The page that explains each group of options. These come first, in this order. */
const GUIDES: Record<string, string> = {
  "services.homelab-deploy.listener": "[The listener](listener.md)",
  "services.homelab-deploy.secrets": "[Secrets](secrets.md)",
  "services.homelab-deploy.builder": "[The builder](builder.md)",
  "services.homelab-deploy.webhook": "[Deploy on a push](automation.md#deploy-on-a-push)",
  "services.homelab-deploy.schedules": "[Deploy on a timer](automation.md#deploy-on-a-timer)",
  "services.homelab-deploy.mcp": "[Assistants](mcp.md#over-http)",
  "services.homelab-deploy.fleet": "[`fleet.nix`](nixos.md#fleetnix)",
  "homelab.host": "[`homelab.host`](nixos.md#homelabhost)",
};

export async function declaredOptions(modules = MODULES): Promise<Option[]> {
  await using sandbox = new Sandbox();
  return await evalNix(sandbox, `import ${import.meta.dir}/declared.nix ${modules}`);
}

export function optionsPage(options: Option[]) {
  const groups = Map.groupBy(options, ({ name }) => /^(services\.)?[^.]+\.[^.]+/.exec(name)[0]);
  const sections = [...new Set([...Object.keys(GUIDES), ...groups.keys()])]
    .filter((group) => groups.has(group))
    .map((group) => section(group, groups.get(group)));
  return `${[OPENING, ...sections].join("\n\n")}\n`;
}

function section(group: string, options: Option[]) {
  const isSwitch = ({ name }: Option) => Number(name === `${group}.enable`);
  const rows = options
    .filter(({ name }) => name !== group || options.length === 1)
    .sort((a, b) => isSwitch(b) - isSwitch(a))
    .map(({ name, type, description, example, default: byDefault }) => [
      `\`${name.slice(group.length + 1) || name}\``,
      type,
      byDefault ?? "required",
      example ? `${description} Example: ${example}.` : description,
    ]);
  const about = [options.find(({ name }) => name === group)?.description, GUIDES[group] && `See ${GUIDES[group]}.`];
  const table = ["| Option | Type | Default | Description |", "|---|---|---|---|", ...rows.map(tableRow)];
  return [`## \`${group}\``, about.filter(Boolean).join(" ").trim(), table.join("\n")].filter(Boolean).join("\n\n");
}

function tableRow(cells: string[]) {
  return `| ${cells.map((cell) => cell.trim().replace(/\s+/g, " ").replaceAll("|", "\\|")).join(" | ")} |`;
}
