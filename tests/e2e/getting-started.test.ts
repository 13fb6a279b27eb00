// Follows docs/getting-started.md as a reader would, block by block.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { REPOSITORY, run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { Newcomer } from "../manual/newcomer.ts";
import { NO_NIXPKGS } from "../nix/nixpkgs.ts";
import { evalHost } from "../nix/template.ts";

const PAGE = readFileSync(join(REPOSITORY, "docs/getting-started.md"), "utf8");
const BLOCKS = [...PAGE.matchAll(/^```(\w*)\n(.*?)\n```$/gms)].map(([, kind, text]) => ({ kind, text }));

/** The blocks that cannot run here, word for word. */
const NOT_RUN = [
  // It needs a binary cache. The compiled binaries are on the PATH instead, and tests/nix builds the packages.
  "nix profile install git+https://git.example.com/you/homelab-deploy",
];

const reader = new Newcomer();
let output = "";

const FOLLOW = {
  /** Commands succeed, except the last where the page goes on to show a failure. */
  async sh(text, next) {
    const lines = text.split("\n");
    const failing = next?.text.startsWith("✖") && lines.pop();
    for (const [commands, code] of [[lines.join("\n"), 0], ...(failing ? [[failing, 1]] : [])]) {
      const done = await reader.paste(commands);
      output = done.output;
      expect(done.code, `${commands}\n\n${output}`).toBe(code);
    }
    await reader.listenersConnect();
  },

  /** A snippet names its file in its first line. An input replaces the line that sets it, and all else is added. */
  nix(text) {
    const [heading, ...lines] = reader.localize(text).split("\n");
    expect(heading).toStartWith("# in ");
    const file = join(reader.cwd, heading.slice("# in ".length));
    let content = readFileSync(file, "utf8");
    for (const line of lines) {
      const place = line.startsWith("inputs.") ? new RegExp(`${line.split(" ")[0]} = .*`) : /(?=\}\n$)/;
      expect(content).toMatch(place);
      content = content.replace(place, () => `${line}\n`);
    }
    writeFileSync(file, content);
  },

  /** Lines that the last command has printed, but for commits and what "…" leaves out. */
  text(text) {
    const blur = (each) => each.replace(/\b[0-9a-f]{8}\b/g, "#").replace(/\s+/g, " ");
    for (const part of reader.localize(text).split(/\n|…/)) expect(blur(output)).toContain(blur(part.trim()));
  },
};

beforeAll(async () => {
  await reader.prepare();
  for (const [index, { kind, text }] of BLOCKS.entries()) {
    if (NOT_RUN.includes(text)) continue;
    expect(Object.keys(FOLLOW), `What is a reader to do with:\n${text}`).toContain(kind);
    await FOLLOW[kind](text, BLOCKS[index + 1]);
  }
}, 300_000);
afterAll(() => reader[Symbol.asyncDispose]());

test("every block of the page is followed, or listed as one that cannot be", () => {
  expect(PAGE.match(/```|~~~/g)).toHaveLength(2 * BLOCKS.length);
  expect(BLOCKS.map(({ text }) => text)).toEqual(expect.arrayContaining(NOT_RUN));
});

test("the hosts are proven by their SSH keys over TLS, and the checkout has no secret", async () => {
  const { hosts } = (await reader.paste("hd-deploy status --require-proof --json")).json;
  expect(hosts.map(({ hostname }) => hostname).sort()).toEqual(["ns1", "web1"]);
  expect(readFileSync(join(reader.cwd, "fleet.nix"), "utf8").match(/ssh_host_ed25519_key/g)).toHaveLength(2);
  expect(readFileSync(reader.path("machines/ns1/nats.log"), "utf8")).toContain("TLS required");
  expect((await reader.paste("grep -rlE 'PRIVATE KEY|SU[A-Z2-7]{56}' .")).code).toBe(1);
});

test("the failed check was rolled back before the boot default moved, and the mended commit runs", async () => {
  expect(reader.switches("web1").slice(-4)).toEqual(["test", "test", "test", "boot"]);
  const [web1] = (await reader.paste("hd-deploy status web1 --json")).json.hosts;
  expect(web1.commit).toBe((await reader.paste("git rev-parse HEAD")).stdout.trim());
});

test("the assistant can deploy to web1 and check its health, and cannot deploy to ns1", async () => {
  const server = JSON.parse(readFileSync(join(reader.cwd, ".mcp.json"), "utf8")).mcpServers["homelab-deploy"];
  const assistant = new Client({ name: "lab", version: "1" });
  await assistant.connect(new StdioClientTransport({ ...server, cwd: reader.cwd, env: reader.env, stderr: "ignore" }));
  const call = (name, hostname) => assistant.callTool({ name, arguments: { hostname } });
  for (const tool of ["deploy", "health"]) expect((await call(tool, "web1")).structuredContent.ok).toBe(true);
  expect((await call("deploy", "ns1")).isError).toBe(true);
  await assistant.close();
});

describeUnless(NO_NIXPKGS, "the reader's flake in whole NixOS systems", () => {
  test.each(["ns1", "web1"])(
    "%s evaluates, and its listener has the arguments that it had in the lab",
    async (host) => {
      const real = await evalHost(
        reader,
        reader.cwd,
        host,
        `{
          inherit (config.system.build.toplevel) drvPath;
          listener = config.systemd.services.homelab-deploy-listener.serviceConfig.ExecStart;
        }`,
      );
      expect(real.drvPath).toContain(`-nixos-system-${host}-`);
      const inLab = await run(["nix", "eval", "--json", `.#nixosConfigurations.${host}.listenerArguments`], {
        cwd: reader.cwd,
        env: reader.env,
      });
      expect(real.listener.match(/"[^"]*"/g).map((word) => JSON.parse(word))).toEqual(
        expect.arrayContaining(JSON.parse(inLab)),
      );
    },
    300_000,
  );
});
