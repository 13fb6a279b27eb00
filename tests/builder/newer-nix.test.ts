import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { checkRefusals } from "./refusals.ts";
import { hashOf, random, Stores } from "./stores.ts";

const IMAGE = process.env.TEST_HOST_IMAGE;
const NO_IMAGE = !IMAGE && "TEST_HOST_IMAGE is not set, which `npm test` does as root on Debian, outside `nix develop`";

/** A PATH with the test hosts' Nix on it. Its own loader runs it here, which saves a boot. */
function newerNix(lab: Stores) {
  const [loader] = new Bun.Glob("usr/lib/*-linux-gnu/ld-linux-*").scanSync({ cwd: IMAGE, absolute: true });
  const libraries = `${loader.replace(/\/[^/]*$/, "")}:${IMAGE}/usr/lib`;
  for (const name of ["nix", "nix-store"]) {
    const command = `${loader} --library-path ${libraries} --argv0 ${name} ${IMAGE}/usr/bin/nix`;
    lab.write(`newer/${name}`, `#!/bin/sh\nexec ${command} "$@"`, 0o755);
  }
  return `${lab.path("newer")}:${lab.env.PATH}`;
}

describeUnless(NO_IMAGE, "with the test hosts' Nix at both ends", () => {
  test("downloads work and fail as with the older one, and wait for their turn", async () => {
    await using lab = new Stores();
    const PATH = newerNix(lab);
    expect(await run([lab.path("newer/nix"), "--version"], { env: lab.env })).toContain("2.26");
    await checkRefusals(lab, lab.host({ PATH, NIX_CONFIG: "require-sigs = false" }), { ...lab.env, PATH });

    const [system, big, small] = await lab.build("queued", { big: random(32), small: "echo small > $out" });
    const cache = await lab.open({ limits: { streams: 1, stallSeconds: 5 } });
    await cache.offer(system, {});
    const nar = /^URL: (.*)/m.exec(await (await fetch(`${cache.url}/${hashOf(big)}.narinfo`)).text())[1];
    const stalled = connect(cache.port, "127.0.0.1").on("error", () => {});
    lab.defer(() => stalled.destroy());
    stalled.pause().write(`GET /${nar} HTTP/1.1\r\nHost: cache\r\n\r\n`);
    await until(() => cache.bytesServed() > 0);
    const host = lab.host({ PATH });
    await host.get(small, cache);
    expect(readFileSync(host.fileOf(small), "utf8")).toBe("small\n");
  });
});
