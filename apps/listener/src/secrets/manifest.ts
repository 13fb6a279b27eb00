// What a system declares: where each of its secrets goes.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  decodeFile,
  describeIssue,
  errnoOf,
  isRecord,
  messageOf,
  parseJson,
  SecretName,
  UnitName,
  UsageProblem,
} from "@homelab-deploy/protocol";
import * as v from "valibot";

const Account = v.nullish(v.union([v.string(), v.pipe(v.number(), v.transform(String))], "must be a name or an id."));

const Declaration = v.object(
  {
    path: v.pipe(
      v.string("must be a string."),
      v.regex(/^(\/(?!\.\.?(\/|$))[^/\0]+)+$/, "must be a file's absolute path, with no . or .. in it."),
      v.check((path) => !path.startsWith("/nix/store/"), "must not be in the Nix store, which every user can read."),
    ),
    mode: v.nullish(
      v.pipe(v.string('must be a string, such as "0400".'), v.regex(/^0?[0-7]{3}$/, 'must be octal, such as "0400".')),
      "0400",
    ),
    owner: Account,
    group: Account,
    restartUnits: v.nullish(v.array(UnitName, "must be a list of units."), []),
  },
  "must be a table with a path.",
);
export type Declaration = v.InferOutput<typeof Declaration>;

export const Manifest = v.pipe(
  v.record(SecretName, Declaration),
  v.check(
    (all) => new Set(Object.values(all).map(({ path }) => path)).size === Object.keys(all).length,
    "Two secrets have the same path.",
  ),
);
export type Manifest = v.InferOutput<typeof Manifest>;

export function manifestFile(system: string): string {
  return join(system, "etc/homelab-deploy/secrets.json");
}

export function readManifest(file: string): Manifest {
  const remedy = 'A manifest reads: {"db": {"path": "/run/db", "mode": "0400", "owner": "app"}}';
  let content: unknown;
  try {
    content = parseJson(decodeFile(readFileSync(file)));
  } catch (cause) {
    throw new UsageProblem(`Cannot read the manifest ${file}: ${messageOf(cause)}.`, remedy, { cause });
  }
  if (!isRecord(content)) throw new UsageProblem(`${file} is not a JSON object.`, remedy);
  const parsed = v.safeParse(Manifest, content, { abortEarly: true });
  if (parsed.success) return parsed.output;
  throw new UsageProblem(`${file}: ${describeIssue(parsed.issues)}`, remedy);
}

/** Reads only the names, so that a later release's manifest cannot keep that release off the host. */
export function declaredBy(system: string | null): string[] {
  try {
    const content = system && parseJson(readFileSync(manifestFile(system)));
    return isRecord(content) ? Object.keys(content).filter((name) => v.is(SecretName, name)) : [];
  } catch (error) {
    if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return [];
    throw error;
  }
}
