import { expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { hideCredentials, probeCache } from "@homelab-deploy/rebuild";
import { freePort, Process, run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { SmallDisk } from "../lab/small-disk.ts";
import { until } from "../lab/wait.ts";
import { checkRefusals } from "./refusals.ts";
import { hashOf, random, Stores } from "./stores.ts";

test("a host takes only what the builder has signed, and a failure does not spoil the next try", async () => {
  await using lab = new Stores();
  await checkRefusals(lab, lab.host({ NIX_CONFIG: "require-sigs = false\nsubstitute = false" }));
});

test("a host keeps its own substituters, and an address adds nothing but one cache", async () => {
  await using lab = new Stores();
  const [system, part] = await lab.build("system", { part: random(1) });
  const cache = await lab.open();
  await cache.offer(system, {});
  const own = await lab.open({ stateDir: lab.path("own"), copyTo: `file://${lab.path("files")}` });
  await own.offer(part, {});
  const away = `http://127.0.0.1:${await freePort()}`;
  const ownUrl = `${lab.serve(lab.path("files")).url.origin}?priority=40`;
  const NIX_CONFIG = `substituters = ${away} ${ownUrl}\ntrusted-public-keys = ${own.publicKey}`;

  const host = lab.host({ NIX_CONFIG });
  await host.get(system, { ...cache, url: `${cache.url}?priority=50` });
  expect(existsSync(host.fileOf(part))).toBe(true);
  expect(cache.bytesServed()).toBeLessThan(1000);
  const next = lab.host({ NIX_CONFIG });
  await next.get(system, cache);
  expect(cache.bytesServed()).toBeGreaterThan(1_000_000);

  // No daemon runs here, so this works only by opening the store itself.
  await lab.host({ NIX_REMOTE: "daemon" }).get(system, cache);

  const wary = lab.host();
  const suffixes = ["?trusted=true", "?priority=1&trusted=1", "?%74rusted=1", ` ${ownUrl}`, "\n", "#"];
  for (const url of [...suffixes.map((end) => cache.url + end), "--version", lab.path("files")])
    expect(await wary.failure(system, { url, publicKey: own.publicKey })).toContain("hosts do not accept");
  expect(await wary.failure(system, { ...cache, publicKey: `${own.publicKey} ${cache.publicKey}` })).toContain(
    "not one Nix public key",
  );
  for (const path of [`${system}.drv`, `${system}.drv!out`, `${system}/..`, "--version"])
    expect(await wary.failure(path, cache)).toContain("no built path");
  lab.write("liar/nix-store", "#!/bin/sh\n", 0o755);
  expect(
    await host.failure(system, cache, { env: { ...lab.env, PATH: `${lab.path("liar")}:${lab.env.PATH}` } }),
  ).toContain("left no link");

  expect(await probeCache(cache, lab.env)).toBeUndefined();
  const probe = (url) => probeCache({ ...cache, url }, lab.env);
  const refused = await probe(away.replace("//", "//me:hunter2@"));
  expect(refused).toContain(`Nix cannot use ${away}`);
  expect(refused).not.toContain("hunter2");
  expect(await probe(`${cache.url}/elsewhere`)).toContain("Nix cannot use");
  expect(await probe(`file://${lab.path("nothing")}`)).toContain("holds no binary cache");
  expect(await probe(`${cache.url}?trusted=1`)).toContain("hosts do not accept");
});

test("a copy is signed where another key's was first, and its errors hold no credentials", async () => {
  await using lab = new Stores();
  const [system] = await lab.build("system", { part: "echo part > $out" });
  const copyTo = `file://${lab.path("files")}`;
  await (await lab.open({ stateDir: lab.path("former"), address: undefined, copyTo })).offer(system, {});
  const cache = await lab.open({ address: undefined, copyTo });
  await cache.offer(system, {});
  await cache.offer(system, { signal: AbortSignal.abort() });
  await lab.host().get(system, { ...cache, url: lab.serve(lab.path("files")).url.origin });

  const uploads = lab.serve(lab.path("uploads"), async (name, request) => {
    if (request.headers.get("authorization") !== `Basic ${btoa("me:hunter2")}`)
      return new Response("", { status: 401 });
    if (request.method === "PUT") return new Response(lab.write(`uploads${name}`, await request.bytes()));
  });
  const as = (login) => uploads.url.origin.replace("//", `//${login}@`);
  await (await lab.open({ copyTo: as("me:hunter2") })).offer(system, {});
  expect(readFileSync(lab.path(`uploads/${hashOf(system)}.narinfo`), "utf8")).toContain("Compression: zstd");
  const host = lab.host();
  await host.get(system, { ...cache, url: as("me:hunter2") });
  const fault = await (await lab.open({ copyTo: as("me:hunter3") })).offer(system, {}).catch((error) => error);
  expect(fault.message).toContain(`${uploads.url.host}`);
  expect([fault.message, ...host.lines].join()).not.toContain("hunter");
  const bucket = "s3://cache?endpoint=s3.example.com&token=hunter2";
  expect(hideCredentials("https://s3.example.com/hunter2", bucket)).toBe("https://s3.example.com/***");
  await expect(lab.open({ copyTo: `${copyTo}\nrequire-sigs = false` })).rejects.toThrow("not a URL");
});

describeUnless(process.getuid() !== 0 && "other users and mounts need root", "as root", () => {
  test("a full disk is named, and the download goes on once there is room", async () => {
    await using lab = new Stores();
    const [system] = await lab.build("system", { part: random(6) });
    const cache = await lab.open();
    await cache.offer(system, {});
    const host = lab.host();
    const disk = await SmallDisk.mount(lab, `${host.root}/store`);
    lab.write("small/nix-store", `#!/bin/sh\nexec ${disk.prefix.join(" ")} ${Bun.which("nix-store")} "$@"`, 0o755);
    host.env.PATH = `${lab.path("small")}:${host.env.PATH}`;
    await run([...disk.prefix, "fallocate", "-l", "13M", `${host.root}/store/filler`]);
    expect(await host.failure(system, cache)).toContain("the host's disk is full");
    expect(host.progress.at(-1)[0]).toBeGreaterThan(0);
    expect(readdirSync(host.workDir)).toEqual([]);
    await disk.free();
    await host.get(system, cache);
    expect(readlinkSync(`${host.workDir}/result`)).toBe(system);
  });

  test("an untrusted user of the daemon can serve and copy", async () => {
    await using lab = new Stores();
    const [system] = await lab.build("system", { part: "echo part > $out" });
    const NIX_DAEMON_SOCKET_PATH = lab.path("nix/var/daemon-socket/socket");
    new Process(["nix-daemon"], { env: { ...lab.env, NIX_DAEMON_SOCKET_PATH } });
    await until(() => existsSync(NIX_DAEMON_SOCKET_PATH));
    const script = `chown -R nobody "$TMPDIR" ${lab.path("builder")} 2>/dev/null
      exec setpriv --reuid=nobody --regid=nogroup --clear-groups ${Bun.which("nix")} "$@"`;
    lab.write("nobody/nix", `#!/bin/sh\n${script}`, 0o755);
    await run(["chmod", "755", lab.dir]);
    const PATH = `${lab.path("nobody")}:${lab.env.PATH}`;
    const env = { ...lab.env, PATH, HOME: lab.path("builder"), NIX_REMOTE: "daemon", NIX_DAEMON_SOCKET_PATH };
    const cache = await lab.open({ env, copyTo: `file://${lab.path("builder/files")}` });
    await cache.offer(system, {});
    for (const url of [cache.url, lab.serve(lab.path("builder/files")).url.origin]) {
      const host = lab.host();
      await host.get(system, { ...cache, url });
      expect(existsSync(host.fileOf(system))).toBe(true);
    }
  });
});
