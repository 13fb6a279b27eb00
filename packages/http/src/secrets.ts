import { Refusal } from "./server.ts";

/** Compares in a time that tells nothing of the secret, not even its length. */
export function isSecret(given: string, secret: string): boolean {
  const digestOf = (text: string): Uint8Array => new Bun.CryptoHasher("sha256").update(text).digest();
  return crypto.timingSafeEqual(digestOf(given), digestOf(secret));
}

export function requireBearer(request: Request, token: string): void {
  const given = /^Bearer +(.+)$/i.exec(request.headers.get("authorization") ?? "")?.[1];
  if (given !== undefined && isSecret(given, token)) return;
  const reason = given === undefined ? "Send the header Authorization: Bearer TOKEN." : "The bearer token is wrong.";
  throw new Refusal(401, reason, { "WWW-Authenticate": "Bearer" });
}
