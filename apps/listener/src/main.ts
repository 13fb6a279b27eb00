import { answerHelp, runProgram } from "@homelab-deploy/command-line";
import { JOB_COMMAND } from "./job/launch.ts";

// Each role loads only its own code: a job starts sooner without NATS, and the listener stays small without a job's steps.
await runProgram(async (args) => {
  if (args[0] === JOB_COMMAND && args[1] !== undefined) return (await import("./job/run-job.ts")).runJob(args[1]);
  if (args[0] === "builder") return (await import("./builder/run-builder.ts")).runBuilder(args.slice(1));
  if (args[0] === "install-secrets") return (await import("./secrets/run-install.ts")).runInstall(args.slice(1));
  const { readSettings, usage } = await import("./settings.ts");
  if (await answerHelp(args, usage)) return 0;
  return (await import("./service/run-listener.ts")).runListener(readSettings(args, process.env));
});
