import { once } from "node:events";
import { answerHelp, EXIT, runProgram, stopSignal } from "@homelab-deploy/command-line";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { serveMcp } from "./http/serve.ts";
import { createServer } from "./server.ts";
import { readSettings, type Settings, usage } from "./settings.ts";

await runProgram(async (args) => {
  if (await answerHelp(args, usage)) return EXIT.ok;
  const settings = readSettings(args, process.env);
  const stopped = once(stopSignal(), "abort");
  const url = settings.http && `${serveMcp(settings, settings.http).url}/mcp`;
  settings.log.info("serving", { url: url ?? "stdio", admin: settings.admin !== undefined });
  await (url ? stopped : Promise.race([serveStdio(settings), stopped]));
  return EXIT.ok;
});

async function serveStdio(settings: Settings): Promise<void> {
  const { server, idle } = createServer(settings);
  const ended = once(process.stdin, "end");
  await server.connect(new StdioServerTransport());
  // A client that has closed stdin may still be reading the answers to its last calls.
  await ended.then(idle);
}
