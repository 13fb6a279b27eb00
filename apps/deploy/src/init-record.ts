import { dirname, join } from "node:path";
import type { Config } from "@homelab-deploy/command-line";
import { Problem } from "@homelab-deploy/protocol";
import { type InitRecord, readRecord } from "./setup/init-json.ts";

/** What init has noted beside the config file. It only adds to what is shown, so a broken one stops no command. */
export function findInitRecord({ file }: Config): InitRecord | undefined {
  try {
    return readRecord(join(dirname(file), "init.json"));
  } catch (error) {
    if (error instanceof Problem) return undefined;
    throw error;
  }
}
