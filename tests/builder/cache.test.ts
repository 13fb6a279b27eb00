import { expect, test } from "bun:test";
import { chmodSync, readdirSync, readFileSync, readlinkSync, rmSync, statSync, truncateSync } from "node:fs";
import { connect } from "node:net";
import { Slots } from "../../apps/listener/src/builder/cache/slots.ts";
import { Process, run } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";
import { hashOf, random, Stores } from "./stores.ts";

const ODD_TREE = `mkdir -p $out/empty $out/many; cd $out; : > nothing; echo run > tool; chmod +x tool; ln -s /nowhere link
  for name in B a a.b a-b é 😀 ｚ "$(printf 'x\\377')"; do echo "$name" > "$name"; done
  ln -s "$(printf 'y\\376')" odd-link; for n in $(seq 600); do echo $n > many/$n; done`;

const narOf = async (cache, path) =>
  /^URL: (.*)/m.exec(await (await fetch(`${cache.url}/${hashOf(path)}.narinfo`)).text())[1];
const curl = (...args) => new Process(["curl", "-s", "--noproxy", "*", "--path-as-is", ...args]).exited;
const openFiles = (path) =>
  readdirSync("/proc/self/fd").filter((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`) === path;
    } catch {
      return false;
    }
  }).length;

test("the cache serves offered closures as Nix would pack them, and nothing else", async () => {
  await using lab = new Stores();
  const parts = { a: ODD_TREE, b: "ln -s /somewhere $out", c: random(2) };
  const [system, tree, link, big] = await lab.build("system", parts);
  const [other, , secret] = await lab.build("other", { b: parts.b, secret: "echo secret > $out" });
  const cache = await lab.open();
  const status = async (name, method = "GET") => (await fetch(`${cache.url}/${name}`, { method })).status;
  const statuses = (...paths) => Promise.all(paths.map((path) => status(`${hashOf(path)}.narinfo`)));

  expect(await statuses(system)).toEqual([404]);
  await cache.offer(system, {});
  expect(await statuses(system, tree, other, secret)).toEqual([200, 200, 404, 404]);
  const nar = await narOf(cache, big);
  expect([await status(nar, "HEAD"), await status("nix-cache-info", "HEAD"), await status(nar, "PUT")]).toEqual([
    200, 200, 405,
  ]);
  expect(cache.bytesServed()).toBe(0);

  const host = lab.host();
  await host.get(system, cache);
  await run(["nix-store", "--verify", "--check-contents"], { env: host.env });
  expect(readFileSync(host.fileOf(big)).equals(readFileSync(big))).toBe(true);
  expect(cache.bytesServed()).toBeWithin(2_000_000, 2_050_000);

  await cache.offer(other, {});
  const secretNar = await narOf(cache, secret);
  cache.retain([system]);
  expect(await statuses(system, link, other, secret)).toEqual([200, 200, 404, 404]);
  const tricks = [
    secretNar,
    `nar/../${secretNar}`,
    `${nar}/..%2f..%2f${secret}`,
    secret,
    `nar/${hashOf(tree)}.nar`,
    "",
  ];
  const answers = await curl("-w", "\n%{http_code}\n", ...tricks.map((name) => `${cache.url}/${name}`));
  expect(answers.stdout.match(/^\d+$/gm)).toEqual(tricks.map(() => "404"));
  for (const path of ["nixpkgs#hello", `${tree}/tool`, system.replace(/system$/, "gone")])
    await expect(cache.offer(path, {})).rejects.toThrow("is not a built path");

  // A path that is damaged after its first blocks, and one that is gone.
  chmodSync(big, 0o644);
  truncateSync(big, 1_500_000);
  expect((await curl("-o", "/dev/null", `${cache.url}/${nar}`)).code).not.toBe(0);
  expect(lab.logged).toMatchObject([{ event: "cache_path_unreadable", path: big }]);
  expect(await lab.host().failure(big, cache)).toContain("broke off");
  rmSync(link);
  expect((await curl("-f", "-o", "/dev/null", `${cache.url}/${await narOf(cache, link)}`)).code).not.toBe(0);

  const keyFile = lab.path("builder/cache-key.secret");
  const key = readFileSync(keyFile, "utf8");
  expect(statSync(keyFile).mode & 0o777).toBe(0o600);
  expect(await run(["nix", "key", "convert-secret-to-public"], { env: lab.env, input: key })).toBe(cache.publicKey);
  expect((await lab.open()).publicKey).toBe(cache.publicKey);
  for (const damaged of ["", key.slice(0, -9), key.replace(/:(.)/, (_, first) => (first === "A" ? ":B" : ":A"))]) {
    lab.write("builder/cache-key.secret", damaged);
    await expect(lab.open()).rejects.toThrow("is damaged");
  }
});

test("a reader that stalls or leaves holds neither memory nor another's turn", async () => {
  await using lab = new Stores();
  const [system, big, small] = await lab.build("system", { big: random(64), small: "echo small > $out" });
  const limits = { streams: 2, streamsPerPeer: 1, requestsPerPeer: 2 };
  const [cache, impatient] = [await lab.open({ limits }), await lab.open({ limits: { ...limits, stallSeconds: 5 } })];
  const stall = async (at) => {
    await at.offer(system, {});
    const socket = connect(at.port, "127.0.0.1").on("error", () => {});
    socket.pause().write(`GET /${await narOf(at, big)} HTTP/1.1\r\nHost: cache\r\n\r\n`);
    lab.defer(() => socket.destroy());
    await until(() => at.bytesServed() > 0);
    return socket;
  };
  const reader = await stall(cache);
  await stall(impatient);

  // The same peer waits, and is kept with empty frames. Another is served meanwhile.
  const url = `${cache.url}/${await narOf(cache, small)}`;
  const waiting = await fetch(url);
  expect((await fetch(url)).status).toBe(503);
  expect((await curl("-f", "--interface", "127.0.0.2", "-o", "/dev/null", url)).code).toBe(0);
  // No more than the kernel's buffers take.
  expect(cache.bytesServed()).toBeLessThan(32_000_000);
  reader.destroy();
  expect(Bun.zstdDecompressSync(await waiting.bytes()).toString()).toContain("small");

  // Nix waits behind the reader that stalls, until that is cut off.
  const host = lab.host();
  await host.get(small, impatient);
  expect(readFileSync(host.fileOf(small), "utf8")).toBe("small\n");
  await until(() => openFiles(big) === 0);
});

test("a free slot goes to the peer that has the fewest", async () => {
  const slots = new Slots({ streams: 3, streamsPerPeer: 2, requests: 6, requestsPerPeer: 4 });
  const granted = [];
  const claims = ["a", "a", "a", "b", "b", "c"].map((peer) => {
    const slot = slots.claim(peer);
    slot.granted.then(() => granted.push(peer));
    return slot;
  });
  expect(slots.claim("d")).toBeUndefined();
  claims[0].release();
  claims[0].release();
  await claims[5].granted;
  expect(granted).toEqual(["a", "a", "b", "c"]);
});
