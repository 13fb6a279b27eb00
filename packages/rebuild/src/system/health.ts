import { cleanLine, type Finding, formatDuration } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { capture, describeExit, type Environment } from "../process/run.ts";
import { explainRequest } from "./request-errors.ts";
import { trustedAuthorities } from "./trust.ts";

/** What a host must pass to count as healthy. */
export const Checks = v.object({
  units: v.array(v.string()),
  commands: v.array(v.string()),
  urls: v.array(v.string()),
  ignoredUnits: v.optional(v.array(v.string())),
  /** The PATH of the listener that these came from, which may hold a tool that the job's lacks. */
  path: v.string(),
});
export type Checks = v.InferOutput<typeof Checks>;

export interface Probing {
  env: Environment;
  deadlineMs: number;
  tree: string;
}

/** Runs the commands and HTTP checks side by side. One that hangs is ended at the deadline. */
export function probe({ commands, urls, path }: Checks, { env, deadlineMs, tree }: Probing): Promise<Finding[]> {
  const signal = AbortSignal.timeout(Math.ceil(deadlineMs));
  const judge = async (topic: string, attempt: Promise<string | undefined>): Promise<Finding> => {
    const problem = await attempt.catch((error: unknown) =>
      signal.aborted ? `gave no answer within ${formatDuration(deadlineMs)}` : explainRequest(error),
    );
    return {
      topic: cleanLine(topic, 120),
      level: problem ? "error" : "ok",
      message: cleanLine(problem ?? "passes", 400),
    };
  };
  const runCommand = async (command: string): Promise<string | undefined> => {
    const done = await capture({
      argv: ["/bin/sh", "-c", command],
      env: { ...env, PATH: path },
      cwd: "/",
      signal,
      tree,
    });
    const said = (done.stderr.trim() || done.stdout.trim()).split("\n").at(-1);
    return done.code === 0 ? undefined : `${describeExit(done)}${said ? `: ${said}` : ""}`;
  };
  const get = async (url: string): Promise<string | undefined> => {
    const tls = /^https:/i.test(url) ? { ca: await trustedAuthorities(env) } : undefined;
    const response = await fetch(url, { signal, redirect: "manual", keepalive: false, tls });
    await response.body?.cancel();
    return response.status < 400 ? undefined : `answered ${response.status}`;
  };
  return Promise.all([
    ...commands.map((command) => judge(command, runCommand(command))),
    ...urls.map((url) => judge(url, get(url))),
  ]);
}
