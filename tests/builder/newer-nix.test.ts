import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { NEWER_VERSION, NO_IMAGE, newerNix } from "../lab/newer-nix.ts";
import { run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { checkRefusals } from "./refusals.ts";
import { hashOf, random, Stores } from "./stores.ts";

describeUnless(NO_IMAGE, "with the test hosts' Nix at both ends", () => {
  test("downloads work and fail as with the older one, and wait for their turn", async () => {
    await using lab = new Stores();
    const PATH = newerNix(lab);
    expect(await run([lab.path("newer/nix"), "--version"], { env: lab.env })).toMatch(NEWER_VERSION);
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
