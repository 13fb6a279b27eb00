import type { Sandbox } from "./sandbox.ts";

const IMAGE = process.env.TEST_HOST_IMAGE;
export const NO_IMAGE =
  !IMAGE && "TEST_HOST_IMAGE is not set, which `npm test` does as root on Debian, outside `nix develop`";

/** Nix 2.26 or later. */
export const NEWER_VERSION = / 2\.(2[6-9]|[3-9]\d)\./;

/** A PATH with the test hosts' Nix on it. Its own loader runs it here, which saves a boot. */
export function newerNix(lab: Sandbox) {
  const [loader] = new Bun.Glob("usr/lib/*-linux-gnu/ld-linux-*").scanSync({ cwd: IMAGE, absolute: true });
  const libraries = `${loader.replace(/\/[^/]*$/, "")}:${IMAGE}/usr/lib`;
  for (const name of ["nix", "nix-store"]) {
    const command = `${loader} --library-path ${libraries} --argv0 ${name} ${IMAGE}/usr/bin/nix`;
    lab.write(`newer/${name}`, `#!/bin/sh\nexec ${command} "$@"`, 0o755);
  }
  return `${lab.path("newer")}:${lab.env.PATH}`;
}
