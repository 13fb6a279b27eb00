// Signing in: what is sent for the server's nonce, and why a server may have said no.
import { BusProblem, DeniedProblem, isRecord, messageOf, parseJson } from "@homelab-deploy/protocol";
import type { Key } from "./key.ts";

/** 11 random bytes in base64. That is shorter than anything that SSH or Nix signs: their least is a hash of 20 bytes. */
const NATS_NONCE = /^[\w+/-]{15}[\w+/=-]?$/;

/** A server has asked an SSH key to sign something else. */
export class NonceProblem extends BusProblem {}

export function answerNonce(key: Key, server: string, nonce: string = ""): { nkey: string; sig: string; jwt?: string } {
  // The pattern is checked against the very bytes that get signed, and not against the string.
  const bytes = Buffer.from(nonce);
  if (key.isSshKey && bytes.length > 0 && !NATS_NONCE.test(bytes.toString("latin1"))) {
    throw new NonceProblem(
      `The server at ${server} asks for a signature over ${bytes.length} bytes that are not a NATS nonce. An SSH key signs nothing else, because the signature could pass for an SSH login.`,
      "Check --nats-url, and who runs that server. If its nonces are meant to differ, use a seed from hd-deploy keygen.",
    );
  }
  const sig = bytes.length > 0 ? key.sign(bytes).toString("base64") : "";
  return { nkey: key.publicKey, sig, ...(key.jwt && { jwt: key.jwt }) };
}

/** The server gives no reason, but a JWT shows some by itself. */
export function explainDenial(key: Key, server: string, cause: unknown): DeniedProblem {
  const denies = `NATS at ${server} denies the key ${key.publicKey}`;
  if (key.jwt === undefined) {
    const remedy =
      "Add that public key to the server's users (for a host, hd-deploy init --host-key writes them), or pass another --nkey-file.";
    return new DeniedProblem(`${denies}.`, remedy, { cause });
  }
  const [why, remedy] = faultOfJwt(key.jwt, key.publicKey, messageOf(cause));
  return new DeniedProblem(`${denies}${why}.`, remedy, { cause });
}

function faultOfJwt(jwt: string, publicKey: string, serverSaid: string): [why: string, remedy: string] {
  const claims = parseJson(Buffer.from(jwt.split(".")[1] ?? "", "base64url"));
  const { exp, nbf, sub } = isRecord(claims) ? claims : {};
  const [expires, starts, now] = [dateOf(exp), dateOf(nbf), new Date()];
  const issueAgain = "Issue a new .creds file, for example with nsc edit user --expiry and nsc generate creds.";
  if (expires && expires <= now) return [`: its credentials expired at ${expires.toISOString()}`, issueAgain];
  if (starts && starts > now) {
    return [
      `: its credentials are not valid before ${starts.toISOString()}`,
      "Wait until then, or issue a .creds file that starts earlier. If that time has passed, set the clocks.",
    ];
  }
  if (typeof sub === "string" && sub !== publicKey)
    return [": the JWT beside it is another user's", "Export the .creds file again, with nsc generate creds."];
  if (/account authentication expired/i.test(serverSaid))
    return [": its account has expired", "Renew the account, and push it to the server."];
  return [
    " and its JWT",
    "Check that the server knows the user's account, that the account has not expired, and that the user is not revoked. The server's log says which.",
  ];
}

/** A JWT counts seconds, and 0 means no limit. */
function dateOf(seconds: unknown): Date | undefined {
  return typeof seconds === "number" && seconds > 0 ? new Date(seconds * 1000) : undefined;
}
