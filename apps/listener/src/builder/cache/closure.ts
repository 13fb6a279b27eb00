import { Fault, parseJson } from "@homelab-deploy/protocol";
import { type Control, capture, describeExit, type Environment, explainBuild, NIX } from "@homelab-deploy/rebuild";
import * as v from "valibot";

const NIX_BASE32 = "0123456789abcdfghijklmnpqrsvwxyz";

const Details = v.object({
  narHash: v.pipe(v.string(), v.regex(/^sha256(-[A-Za-z0-9+/]{43}=|:[0-9a-z]{52})$/), v.transform(inBase32)),
  narSize: v.number(),
  references: v.array(v.string()),
  deriver: v.nullish(v.string()),
  ca: v.nullish(v.string()),
  signatures: v.optional(v.array(v.string()), []),
});
const PathInfo = v.object({ path: v.string(), ...Details.entries });
/** `narHash` is a SHA-256 in Nix's base 32, without a prefix. */
export type PathInfo = v.InferOutput<typeof PathInfo>;

/** A list before Nix 2.19, and keyed by path since. */
const Closure = v.union([
  v.array(PathInfo),
  v.pipe(
    v.record(v.string(), Details),
    v.transform((byPath) => Object.entries(byPath).map(([path, details]) => ({ path, ...details }))),
  ),
]);

/** What the store knows of a system and of everything that it needs. */
export async function readClosure(system: string, env: Environment, control: Control): Promise<PathInfo[]> {
  const done = await capture({ argv: [...NIX, "path-info", "--json", "--recursive", "--", system], env, ...control });
  if (done.code !== 0) {
    throw new Fault(
      "build_failed",
      [`Cannot list the closure of ${system}: nix ${describeExit(done)}.`, ...explainBuild(done.stderr.split("\n"))]
        .join("\n")
        .trim(),
      "Check that the builder reaches the Nix daemon, and deploy again.",
    );
  }
  const closure = v.safeParse(Closure, parseJson(done.stdout));
  if (closure.success && closure.output.some(({ path }) => path === system)) return closure.output;
  throw new Fault(
    "build_failed",
    `nix path-info gave no closure of ${system} in a form that the builder knows.`,
    "Check that the path is in the builder's store, and update homelab-deploy if Nix is newer.",
  );
}

/** Signatures are made over this form: the digest as a little-endian number. */
function inBase32(hash: string): string {
  const digest = hash.slice("sha256-".length);
  if (hash.startsWith("sha256:")) return digest;
  const digits = BigInt(`0x${Buffer.from(digest, "base64").reverse().toString("hex")}`).toString(32);
  return digits.padStart(52, "0").replace(/./g, (digit) => NIX_BASE32.charAt(Number.parseInt(digit, 32)));
}
