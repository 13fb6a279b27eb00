import { Revision, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { Checkout } from "./checkout.ts";
import { isSameRepository, toFlakeUrl } from "./url.ts";

export interface Flake {
  url: string | undefined;
  branch: string | undefined;
}

/** What is given or remembered wins, and the checkout fills in the rest. */
export function chooseFlake(known: Flake, checkout: Checkout | undefined, warn: (message: string) => void): Flake {
  const origin = checkout && toFlakeUrl(checkout.origin);
  const given = known.url === undefined ? undefined : toFlakeUrl(known.url);
  if (known.url !== undefined && !given)
    // The value is not quoted: credentials in a malformed URL could not be told from the rest.
    throw new UsageProblem(
      "The flake URL does not name a git repository, or has a #.",
      "Pass --flake-url git+https://HOST/PATH, git+ssh://git@HOST/PATH or github:OWNER/REPO.",
    );
  // A path on this machine means nothing to the hosts.
  const chosen = given ?? (origin?.url.startsWith("git+file:") ? undefined : origin);
  if (!chosen) {
    warn(
      "fleet.nix has no flake URL yet. Run init again with --flake-url, or in a clone of your flake from its server.",
    );
    return known;
  }
  if (chosen.hadCredentials)
    warn(
      "The flake URL is written without its credentials. If hosts need them, set the listener's flakeUrl to null, and HOMELAB_DEPLOY_FLAKE_URL in its environmentFile.",
    );
  if (!given && checkout?.flakeDir === undefined)
    warn(`This checkout has no flake.nix here. If ${chosen.url} is not your flake, pass --flake-url.`);

  const dir = given ? "." : (checkout?.flakeDir ?? ".");
  const query = `${chosen.url.includes("?") ? "&" : "?"}dir=${dir.split("/").map(encodeURIComponent).join("/")}`;
  const found = origin && isSameRepository(origin.url, chosen.url) ? checkout?.defaultBranch : undefined;
  return {
    url: dir === "." ? chosen.url : `${chosen.url}${query}`,
    branch: known.branch ?? (v.is(Revision, found) ? found : undefined),
  };
}
