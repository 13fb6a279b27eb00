// init.json: what init remembers besides config.toml and hosts.json, whose readers refuse fields that they do not know.
import { readTextFile } from "@homelab-deploy/command-line";
import { describeIssue, PublicKey, parseJson, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";

/** A key's private half is a seed in keys/, or only its host has it. */
const RecordedKey = v.object({ key: PublicKey, kept_in: v.picklist(["seed", "host"], "must be seed or host.") });
export type RecordedKey = v.InferOutput<typeof RecordedKey>;

export const Domain = v.pipe(
  v.string(),
  v.toLowerCase(),
  v.regex(/^[a-z0-9][a-z0-9-]*(\.[a-z0-9-]+)+$/, "must be a domain name, such as nats.example.com."),
);
/** systemd would expand a % in it. */
export const ServerPath = v.pipe(
  v.string(),
  v.regex(/^\/[\w@+./-]+$/, "must be an absolute path on the NATS server, of letters, digits and - _ . + @ /."),
);

const ServerTls = v.union([v.object({ acme: Domain }), v.object({ cert: ServerPath, key: ServerPath })]);
export type ServerTls = v.InferOutput<typeof ServerTls>;

const InitRecord = v.object(
  {
    version: v.literal(1, "must be 1 for this release."),
    flake_url: v.optional(v.string("must be a string.")),
    server_tls: v.optional(ServerTls),
    keys: v.record(v.string(), RecordedKey),
  },
  "must be a JSON object.",
);
export type InitRecord = v.InferOutput<typeof InitRecord>;

export function readRecord(file: string): InitRecord {
  const parsed = v.safeParse(InitRecord, parseJson(readTextFile(file, '{"version": 1, "keys": {}}')));
  if (parsed.success) return parsed.output;
  throw new UsageProblem(
    `Cannot use ${file}: ${describeIssue(parsed.issues)}`,
    "Restore it from git or a backup, or upgrade homelab-deploy if a later release wrote it.",
  );
}
