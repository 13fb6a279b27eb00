import { expect, test } from "bun:test";
import { Builder, startWithBuilder } from "../lab/builder.ts";
import { freePort } from "../lab/processes.ts";
import { all, deployNew } from "../lab/scenes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { startWithOwnStore } from "./start.ts";

const logOf = async (lab, host = "web1") => (await lab.cli(["logs", host, "--tier", "test"])).stdout;

test("a builder that hangs leaves the request to another, and clean restarts are not taken for crashes", async () => {
  await using lab = await startWithBuilder();
  const peer = await lab.peer("anything");
  const requests = [];
  await peer.listen("deploy.build.web1", (request) => request.action === "build" && requests.push(request));
  lab.builder.process.child.kill("SIGSTOP");
  const result = deployNew(lab, "new");
  // So far only the one that hangs can have got it.
  await until(() => requests.length > 0);
  const other = await new Builder(lab, "other").start();
  expect([(await result).status, lab.hosts.web1.notes]).toEqual(["completed", all("new")]);
  expect(await logOf(lab)).not.toContain(lab.path("other/roots"));
  await lab.builder.process.stop("SIGKILL");

  const restarted = deployNew(lab, { build: lab.gate().script });
  for (const _ of [1, 2, 3, 4]) {
    await other.logs("building", other.events("built").length + 1);
    await other.restart();
  }
  expect((await restarted).message).toContain("was told to stop 4 times");
});

test("neither side counts the time without NATS, and a host whose time runs out names NATS", async () => {
  await using lab = await startWithBuilder({ web1: {}, web2: { flags: { timeout: "20" } } });
  const gate = lab.gate();
  await lab.repo.commit({ note: "new", build: gate.script });
  const client = lab.spawn(["deploy.test.all"]);
  await Promise.all([gate.reached(), lab.builder.logs("building", 2)]);
  await client.stop("SIGKILL");
  await lab.nats.stop();
  // Longer than a host waits for a silent builder and then for another, and than a builder waits for a silent host.
  await Bun.sleep(41_000);
  expect(lab.builder.events("built")).toEqual([]);
  await lab.nats.start();
  gate.open();
  await until(() => lab.hosts.web1.notes.boot === "new");
  await until(async () => (await logOf(lab)).includes("this host has lost NATS"));
  expect(await logOf(lab)).not.toContain("the builder has gone");
  await until(async () =>
    (await lab.cli(["history", "deploy.test.web2", "--json"])).stdout.includes("lost NATS while"),
  );
});

describeUnless(process.getuid() !== 0 && "mounts need root", "with a store of the builder's own", () => {
  test("a download outlasts a restart of the builder, and is repeated only so often and only for that", async () => {
    await using lab = await startWithBuilder();
    await lab.builder.process.stop();
    const address = `127.0.0.1:${await freePort()}`;
    const away = () => new Response("", { status: 502 });
    let instead = async (_name: string): Promise<Response | undefined> => undefined;
    const proxy = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      async fetch(request) {
        const name = new URL(request.url).pathname;
        return (await instead(name)) ?? fetch(`http://${address}${name}`).catch(away);
      },
    });
    lab.defer(() => proxy.stop(true));
    const start = () => startWithOwnStore(lab, { "cache-address": address, "cache-url": proxy.url.origin });
    const first = await start();
    const retries = async () => (await logOf(lab)).split("asking the builder again").length - 1;

    instead = async (name) => void (name.startsWith("/nar/") && (await first.stop()));
    await lab.repo.commit({ note: "new" });
    const client = lab.spawn(["deploy.test.web1", "--verbose"]);
    await client.prints("asking the builder again");
    instead = async () => undefined;
    await start();
    expect([(await client.exited).code, lab.hosts.web1.notes]).toEqual([0, all("new")]);

    // A builder that has just started is still reading what it serves.
    instead = async (name) => {
      if (!name.startsWith("/nar/")) return;
      instead = async () => undefined;
      return new Response("", { status: 404 });
    };
    expect([(await deployNew(lab, "not yet")).status, await retries()]).toEqual(["completed", 1]);

    instead = async (name) => (name.startsWith("/nar/") ? away() : undefined);
    expect([(await deployNew(lab, "cut")).message, await retries()]).toEqual([expect.stringContaining("broke off"), 2]);
    instead = async (name) => {
      const answer = name.endsWith(".narinfo") && (await fetch(`http://${address}${name}`));
      return answer?.ok ? new Response((await answer.text()).replace(/^Sig: .*\n/gm, "")) : undefined;
    };
    expect([(await lab.deploy("web1")).message, await retries()]).toEqual([expect.stringContaining("not signed"), 0]);
  });
});
