import { expect } from "bun:test";
import { existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { probeCache } from "@homelab-deploy/rebuild";
import { freePort, processesWith, run } from "../lab/processes.ts";
import { hashOf, random, type Stores } from "./stores.ts";

/** Takes one host through each way in which a download fails, and then through one that works. */
export async function checkRefusals(lab: Stores, host, builderEnv = lab.env) {
  const [system, part] = await lab.build("system", { part: random(3) });
  const files = lab.path("files");
  const cache = await lab.open({ env: builderEnv, copyTo: `file://${files}?compression=none` });
  await cache.offer(system, {});
  const stranger = await lab.open({ stateDir: lab.path("stranger") });
  const narinfoOf = (path) => readFileSync(`${files}/${hashOf(path)}.narinfo`, "utf8");
  const narOf = (path) => `/${/^URL: (.*)/m.exec(narinfoOf(path))[1]}`;
  const nar = readFileSync(files + narOf(part));
  let answers = {};
  const web = lab.serve(files, (name) => answers[name]?.());
  const copy = { url: web.url.origin, publicKey: cache.publicKey };
  const fails = async (why, changed, address = copy) => {
    answers = changed;
    expect(await host.failure(system, address)).toContain(why);
    expect(existsSync(host.fileOf(system))).toBe(false);
    expect(readdirSync(host.workDir)).toEqual([]);
  };
  const narinfo = `/${hashOf(part)}.narinfo`;
  const missing = () => new Response("", { status: 404 });
  const half = (then) => () =>
    new Response(new ReadableStream({ start: (body) => body.enqueue(nar.subarray(0, 1_500_000)), pull: then }));
  const never = () => new Promise(() => {});

  await fails("cannot be reached", {}, { ...copy, url: `http://127.0.0.1:${await freePort()}` });
  await fails("not signed by the builder's key", {}, { ...cache, publicKey: stranger.publicKey });
  await fails("not signed by the builder's key", {
    [narinfo]: () => new Response(narinfoOf(part).replace(/^Sig: .*\n/m, "")),
  });
  await fails("lacks a path", { [narinfo]: missing });
  await fails("lacks a path", { [narOf(part)]: missing });
  await fails("not what was signed", { [narOf(part)]: () => new Response(Buffer.from(nar).fill(0, 9000, 9100)) });

  // Once some of the path has arrived, the server goes away, or the download is cancelled.
  const midway = (act) => ({
    onProgress(done, total) {
      expect(done).toBeLessThanOrEqual(1_500_000);
      if (done > 1_000_000 && total > nar.length) act();
    },
  });
  const dying = lab.serve(files, (name) => (name === narOf(part) ? half(never)() : undefined));
  const dyingCopy = { ...copy, url: dying.url.origin };
  const stop = midway(() => dying.stop(true));
  expect(await host.failure(system, dyingCopy, stop)).toContain("broke off");
  answers = { [narOf(part)]: half(never) };
  const [cancel, tree] = [new AbortController(), crypto.randomUUID()];
  const cancelled = { ...midway(() => cancel.abort(new Error("cancelled"))), signal: cancel.signal, tree };
  await expect(host.get(system, copy, cancelled)).rejects.toThrow("cancelled");
  expect(processesWith(`HOMELAB_DEPLOY_TREE=${tree}`)).toEqual([]);

  await fails("lacks a path", { [narOf(system)]: missing });

  // The part is there now, and is not fetched again.
  answers = { [narOf(part)]: missing };
  await host.get(system, copy);
  const size = readFileSync(files + narOf(system)).length;
  expect(host.progress.at(-1)).toEqual([size, size]);
  expect(readlinkSync(`${host.workDir}/result`)).toBe(system);
  expect(await run(["nix-store", "--query", "--roots", part], { env: host.env })).toContain(`${host.workDir}/result`);
  expect(host.lines.join("\n")).toContain(`copying path '${part}'`);
  expect(host.lines.join("\n")).not.toMatch(/@nix|unknown setting/);

  const fresh = lab.host({ PATH: host.env.PATH });
  await fresh.get(system, cache);
  expect(readFileSync(fresh.fileOf(part)).equals(readFileSync(part))).toBe(true);
  expect(await probeCache(cache, host.env)).toBeUndefined();
  expect(await probeCache(dyingCopy, host.env)).toContain("unable to download");
}
