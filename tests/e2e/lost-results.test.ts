import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { startSlowPongProxy } from "../lab/proxy.ts";

async function announce(lab, hostnames) {
  const peer = await lab.peer("anything");
  const facts = { tier: "test", deploy_subjects: ["deploy.test.all"], features: ["progress"] };
  await peer.listen("deploy.discover", ({ reply_to }) => {
    for (const hostname of hostnames) peer.publish(reply_to, { hostname, ...facts });
  });
  return peer;
}

test("the lost results of many hosts take one question, whose answers from other hosts do not count", async () => {
  await using lab = await Lab.start({});
  const hostnames = Array.from({ length: 600 }, (_, n) => `host${n}`);
  const peer = await announce(lab, hostnames);
  let askedAll = false;
  await peer.listen("deploy.test.all", ({ action, reply_to, hosts }) => {
    const say = (hostname, status, error = null) => peer.publish(reply_to, { hostname, status, error, message: "" });
    // Hosts fall silent one by one, so some may be asked by name before the question to all, and the last ones after it.
    if (action === "result" && !hosts) askedAll = true;
    if (action === "result" && !askedAll) return;
    // It has come up after the deploy was sent.
    if (action === "result") say("latecomer", "rejected", "unknown_job");
    for (const hostname of hosts ?? hostnames) say(hostname, action === "result" ? "completed" : "accepted");
  });

  const done = await lab.cli(["deploy.test.all", "--json"]);
  expect(done.json.hosts.map(({ status }) => status)).toEqual(hostnames.map(() => "completed"));
});

test("a host whose every reply was lost is asked in time, while other hosts' first answers trickle in", async () => {
  await using lab = await Lab.start({});
  const hostnames = ["lost", "quiet", ...Array.from({ length: 380 }, (_, n) => `slow${n}`)];
  const peer = await announce(lab, hostnames);
  let trickle: Timer;
  lab.defer(() => clearInterval(trickle));
  await peer.listen("deploy.test.all", ({ action, reply_to, hosts }) => {
    const say = (hostname, status) => peer.publish(reply_to, { hostname, status, error: null, message: "" });
    if (action === "result") {
      for (const hostname of hosts) if (hostname === "lost") say(hostname, "completed");
      return;
    }
    // It stays silent, so the client asks for results every two seconds, and looks at the others no more often.
    say("quiet", "accepted");
    const slow = hostnames.slice(2);
    trickle = setInterval(() => slow.length > 0 && say(slow.pop(), "completed"), 25);
  });

  const done = await lab.cli(["deploy.test.all", "--silence-timeout", "9s", "--json"]);
  expect(done.json.hosts.find(({ hostname }) => hostname === "lost")?.status).toBe("completed");
});

test("a host that has only built for a rollout has no result for its activation", async () => {
  await using lab = await Lab.start();
  const peer = await lab.peer();
  const ask = (fields) => peer.ask("deploy.test.web1", fields);
  await lab.repo.commit();
  await ask({ action: "lease", lease: "the-rollout", reason: "", holder: "lab", for_ms: 60_000 });
  const built = await ask({ action: "build", id: "its-build", lease: "the-rollout", revision: "master" });
  expect(built.status).toBe("completed");

  expect(await ask({ action: "result", job: "the-rollout" })).toMatchObject({ error: "unknown_job" });
  expect(await ask({ action: "result", job: "its-build" })).toMatchObject({ status: "completed", id: "its-build" });
});

test("another job's result does not pass for the lost one", async () => {
  await using lab = await Lab.start({});
  const peer = await announce(lab, ["web1"]);
  const requests = await peer.listen("deploy.test.all", ({ action, reply_to }) => {
    if (action === "result")
      peer.publish(reply_to, { hostname: "web1", status: "completed", error: null, message: "Built", id: "another" });
  });

  const done = await lab.cli(["deploy.test.all", "--silence-timeout", "6s", "--json"]);
  expect(requests.map(({ action }) => action)).toContain("result");
  expect(done.json).toMatchObject({ ok: false, hosts: [], missing: ["web1"] });
});

test("a request that is repeated just as its result goes out gets that result too", async () => {
  await using lab = await Lab.start();
  const [host, peer] = [lab.hosts.web1, await lab.peer()];
  const proxy = await startSlowPongProxy(lab, lab.nats.port, '"status":"completed"');
  await host.restart({ "nats-url": `nats://127.0.0.1:${proxy.port}` });
  const request = { action: "switch", revision: "master", id: "twice" };
  expect((await peer.ask("deploy.test.web1", request)).status).toBe("completed");
  const repeat = await peer.send("deploy.test.web1", request);
  await host.logs("request", 2);
  proxy.release();
  expect((await repeat.final()).status).toBe("completed");
});
