import { runProgram } from "@homelab-deploy/command-line";
import { dispatch } from "./dispatch.ts";

await runProgram((args) => dispatch(args, process.env));
