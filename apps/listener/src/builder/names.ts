// What both a builder and its hosts need to know.

export const SAME_REPOSITORY =
  "Give both the same --flake-url. To change it, first deploy the new one to the hosts together with --build-fallback, then move the builder, then drop the fallback.";

/** The topic of the finding by which a builder says that it serves its cache itself. */
export const BUILTIN_CACHE = "builtin_cache";
