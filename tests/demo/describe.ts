import { dirname } from "node:path";
import type { Lab } from "../lab/lab.ts";
import { binary } from "../lab/processes.ts";

/** How to play with a running lab. */
export function describeLab(lab: Lab) {
  // These keep the lab's hosts and the user's own fleet apart.
  const shared = {
    HOMELAB_DEPLOY_NATS_URL: lab.nats.url,
    HOMELAB_DEPLOY_CONFIG: lab.write("config.toml", ""),
    XDG_STATE_HOME: lab.path("home/.local/state"),
  };
  const exports = Object.entries({ ...shared, HOMELAB_DEPLOY_NKEY_FILE: lab.nats.key("admin") });
  const server = { command: binary("hd-mcp"), args: ["--nkey-file", lab.nats.key("mcp")], env: shared };
  return `
The lab keeps running. In another terminal:

${exports.map(([name, value]) => `  export ${name}=${Bun.$.escape(value)}`).join("\n")}
  export PATH=${Bun.$.escape(dirname(binary("hd-deploy")))}:"$PATH"
  hd-deploy hosts
  hd-deploy deploy.test.all

To make a change, edit a note in lab.json in ${lab.repo.work}, commit, and git push origin HEAD.

For an MCP client:

${JSON.stringify({ mcpServers: { "homelab-deploy": server } }, null, 2)}

Press Ctrl-C to stop the lab.`;
}
