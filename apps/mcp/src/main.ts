import { once } from "node:events";
import { answerHelp, EXIT, runProgram, stopSignal } from "@homelab-deploy/command-line";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { createServer } from "./server.ts";
import { readSettings, usage } from "./settings.ts";

await runProgram(async (args) => {
  if (await answerHelp(args, usage)) return EXIT.ok;
  const settings = readSettings(args, process.env);
  const stop = stopSignal();
  const { server, idle } = createServer(settings);
  await server.connect(new StdioServerTransport());
  settings.log.info("serving", { transport: "stdio", admin: settings.admin !== undefined });
  // A client that has closed stdin may still be reading the answers to its last calls.
  await Promise.race([once(process.stdin, "end").then(idle), once(stop, "abort")]);
  return EXIT.ok;
});
