import { errnoOf, messageOf } from "@homelab-deploy/protocol";

const UNKNOWN_ISSUER = /^UNABLE_TO_(VERIFY_LEAF_SIGNATURE|GET_ISSUER_CERT)|SELF_SIGNED_CERT/;

/** Why a request failed, with a remedy where the server's certificate is the cause. */
export function explainRequest(error: unknown): string {
  const code = errnoOf(error) ?? "";
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID")
    return "its certificate is for another name. Use a name that the certificate lists.";
  if (!UNKNOWN_ISSUER.test(code)) return messageOf(error);
  return `this host does not trust its certificate (${messageOf(error)}). Add the CA to security.pki.certificateFiles, and have the server send its whole chain.`;
}
