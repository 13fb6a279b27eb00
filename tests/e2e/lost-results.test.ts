import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";

test("the lost results of many hosts take one question, whose answers from other hosts do not count", async () => {
  await using lab = await Lab.start({});
  const hostnames = Array.from({ length: 600 }, (_, n) => `host${n}`);
  const peer = await lab.peer("anything");
  const facts = { tier: "test", deploy_subjects: ["deploy.test.all"], features: ["progress"] };
  await peer.listen("deploy.discover", ({ reply_to }) => {
    for (const hostname of hostnames) peer.publish(reply_to, { hostname, ...facts });
  });
  const requests = await peer.listen("deploy.test.all", ({ action, reply_to, hosts }) => {
    const say = (hostname, status, error = null) => peer.publish(reply_to, { hostname, status, error, message: "" });
    // It has come up after the deploy was sent.
    if (action === "result" && !hosts) say("latecomer", "rejected", "unknown_job");
    for (const hostname of hosts ?? hostnames) say(hostname, action === "result" ? "completed" : "accepted");
  });

  const done = await lab.cli(["deploy.test.all", "--json"]);
  expect(done.json.hosts.map(({ status }) => status)).toEqual(hostnames.map(() => "completed"));
  const questions = requests.filter(({ action }) => action === "result");
  expect(questions[0].hosts).toBeUndefined();
});
