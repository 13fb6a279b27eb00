import { answerHelp, runProgram } from "@homelab-deploy/command-line";
import { JOB_COMMAND } from "./job/launch.ts";
import { runJob } from "./job/run-job.ts";
import { serve } from "./service/serve.ts";
import { readSettings, usage } from "./settings.ts";

await runProgram(async (args) => {
  if (args[0] === JOB_COMMAND && args[1] !== undefined) return runJob(args[1]);
  if (await answerHelp(args, usage)) return 0;
  return serve(readSettings(args, process.env));
});
