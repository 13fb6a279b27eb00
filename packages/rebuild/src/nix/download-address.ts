import { Fault } from "@homelab-deploy/protocol";

export interface CacheAddress {
  url: string;
  /** In Nix's form, name:base64. */
  publicKey: string;
}

/** Nix splits its lists at white space. */
const CACHE_URL = /^(?:(?:https?|s3):\/\/\w|https?:\/\/\[|file:\/\/\/)[!"$-~]*$/;
const PUBLIC_KEY = /^\w[\w.-]*:[A-Za-z0-9+/]{43}=$/;
/** Others do harm: `trusted` turns the check of signatures off, and `local-nar-cache` writes files anywhere. */
const HARMLESS_PARAMETER = /^(priority|region|endpoint|scheme|profile)=[^?]*$/;

/** Why this address must not be given to Nix, if so. */
export function checkAddress({ url, publicKey }: CacheAddress): Fault | undefined {
  const parameters = /\?(.*)/.exec(url)?.[1]?.split("&") ?? [];
  if (!CACHE_URL.test(url) || !parameters.every((parameter) => HARMLESS_PARAMETER.test(parameter))) {
    return new Fault(
      "download_failed",
      "The builder names a cache URL that hosts do not accept.",
      "Set its --cache-url to one http://, https://, s3:// or file:// URL, with no parameters but priority, region, endpoint, scheme and profile.",
    );
  }
  if (PUBLIC_KEY.test(publicKey)) return undefined;
  return new Fault(
    "download_failed",
    "The builder names a cache key that is not one Nix public key.",
    "Check that the builder and this host run versions that match.",
  );
}

/** Without the login and the parameters. */
export function nameOfCache({ url }: CacheAddress): string {
  return url.replace(/\/\/[^/]*@/, "//").replace(/\/*(\?.*)?$/, "");
}
