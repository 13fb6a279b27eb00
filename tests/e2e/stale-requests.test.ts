import { expect, test } from "bun:test";
import { MAX_UNREAD_MS } from "@homelab-deploy/protocol";
import { Lab } from "../lab/lab.ts";
import { all, onWeb1 } from "../lab/scenes.ts";
import { signRequest } from "../lab/signing.ts";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_SUSPEND, suspendable, whileFrozen } from "../lab/sleep.ts";
import { until } from "../lab/wait.ts";

const SUBJECT = "deploy.test.web1";

/** Returns once the server has passed the requests on. */
async function sendAll(peer, requests: object[]) {
  const sent = [];
  for (const request of requests) sent.push(await peer.send(SUBJECT, request));
  await peer.nats.flush();
  return sent;
}
const outcomesOf = (sent) => Promise.all(sent.map(async ({ final }) => (await final()).error ?? "ok"));

test("a listener that was frozen runs none of the requests that have waited, and takes the next one", async () => {
  await using lab = await Lab.start();
  const [host, peer] = [lab.hosts.web1, await lab.peer()];
  await lab.repo.commit({ branch: "experiment", note: "experiment" });
  await lab.repo.commit({ note: "master" });
  const sent = await whileFrozen(host, async () => {
    const requests = await sendAll(peer, [
      { action: "switch", revision: "experiment" },
      { action: "switch", revision: "master" },
    ]);
    await Bun.sleep(MAX_UNREAD_MS + 500);
    return requests;
  });
  expect((await lab.deploy("web1", "--action", "dry-activate")).status).toBe("completed");
  expect(await outcomesOf(sent)).toEqual(["expired", "expired"]);
  expect([sent[0].statuses(), host.notes, host.jobDirs.length]).toEqual([["rejected"], all("first"), 1]);
});

describeUnless(CANNOT_SUSPEND, "on a host that suspends", () => {
  test("a long sleep expires what would change something, a short one nothing, and no wall clock decides", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, peer] = [lab.hosts.web1, await lab.peer()];
    const sleep = suspendable(lab, host);
    await host.start();
    const deploy = { action: "switch", revision: "master" };
    await lab.repo.commit({ note: "A" });
    expect(await outcomesOf(await sleep(20, () => sendAll(peer, [{ ...deploy, id: "job-a" }])))).toEqual(["ok"]);

    await lab.repo.commit({ note: "B" });
    const late = [deploy, { action: "rollback" }, { action: "lock", reason: "late" }];
    const aboutA = [
      { ...deploy, id: "job-a" },
      { action: "result", job: "job-a" },
    ];
    const outcomes = await outcomesOf(await sleep(150, () => sendAll(peer, [...late, ...aboutA])));
    expect(outcomes).toEqual(["expired", "expired", "expired", "ok", "ok"]);
    expect([host.notes, host.jobDirs.length, (await onWeb1(lab, "status")).lock]).toEqual([all("A"), 1, null]);

    const sendSigned = async (ageMs: number) => {
      const reply_to = `deploy.responses.${crypto.randomUUID()}`;
      const [replies, body] = [await peer.listen(reply_to), JSON.stringify({ ...deploy, reply_to })];
      peer.nats.publish(SUBJECT, body, {
        headers: signRequest(lab.nats.key("admin"), SUBJECT, body, Date.now() - ageMs),
      });
      await peer.nats.flush();
      return [{ final: () => until(() => replies.find(({ status }) => !["accepted", "started"].includes(status))) }];
    };
    expect([await outcomesOf(await sendSigned(86_400_000)), host.notes]).toEqual([["ok"], all("B")]);

    await host.restart({ "trusted-key": lab.nats.publicKeys.get("admin") });
    for (const ageMs of [0, 150_000])
      expect(await outcomesOf(await sleep(150, () => sendSigned(ageMs)))).toEqual(["expired"]);
    await sleep(150, async () => {});
    expect((await lab.deploy("web1")).status).toBe("completed");
  });
});
