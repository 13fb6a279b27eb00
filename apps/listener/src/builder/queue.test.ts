import { expect, test } from "bun:test";
import { readdirSync, symlinkSync } from "node:fs";
import { Sandbox } from "../../../../tests/lab/sandbox.ts";
import { Queue } from "./queue.ts";
import { belongsTo, ROOT_AGE_MS, ROOTS_PER_ATTRIBUTE, Systems } from "./systems.ts";

const host = (hostname) => ({ id: crypto.randomUUID(), hostname, heardAt: 0 });
const wanted = (attribute, commit = "a") => ({ repository: "r", commit, attribute });
const names = (builds) => builds.map(({ wanted }) => `${wanted.attribute} ${wanted.commit}`);

test("a host has one slot however often it asks, and a priority host goes first", () => {
  const queue = new Queue(2, ["ns1"]);
  queue.join(host("evil"), wanted("evil", "a"), true);
  const [abandoned] = queue.due();
  for (const commit of ["b", "c"]) queue.join(host("evil"), wanted("evil", commit), true);
  expect([abandoned.stop.signal.aborted, queue.due()]).toEqual([true, []]);
  for (const name of ["web1", "ns1"]) queue.join(host(name), wanted(name), true);
  queue.join(host("web2"), wanted("web2"), false);
  expect(names(queue.due())).toEqual(["ns1 a", "web2 a"]);
  queue.finish(abandoned);
  expect([names(queue.due()), names(queue.waiting())]).toEqual([["evil c"], ["web1 a"]]);
});

test("a build ends only when its last host has left, and asking again does not start it over", () => {
  const queue = new Queue(1, []);
  const [first, again, other] = [host("tv1"), host("tv1"), host("tv2")];
  const build = queue.join(first, wanted("kiosk"), true);
  queue.due();
  expect([queue.join(again, wanted("kiosk"), true), queue.join(other, wanted("kiosk"), true)]).toEqual([build, build]);
  for (const each of [first, other]) queue.leave(each);
  expect(build.stop.signal.aborted).toBe(false);
  queue.leave(again);
  expect(build.stop.signal.aborted).toBe(true);
});

test.each([
  ["web1", "web1", "renamed", [], true],
  ["web1", "web1.example.com", "web1", [], true],
  ["web1", "ns1", "ns1", [], false],
  ["tv1", "kiosk", null, ["web1"], true],
  ["web1", "kiosk", null, ["web1"], false],
])("%s asks for %s, which names %p", (hostname, attribute, own, others, allowed) => {
  expect(belongsTo(hostname, attribute, { hostname: own, others })).toBe(allowed);
});

test("roots stay for each attribute's latest systems, for a week, and for builds under way", async () => {
  await using lab = new Sandbox();
  const systems = new Systems(lab.path("state"));
  const all = [wanted("ns1"), ...["a", "b", "c", "d", "e"].map((commit) => wanted("web1", commit))];
  for (const each of all) {
    symlinkSync(lab.write(`${each.attribute}-${each.commit}`, ""), systems.linkOf(each));
    systems.remember(each, { derivation: "", hostname: null, others: [] }, 1000);
  }
  const kept = (underWay, now) =>
    new Systems(lab.path("state")).sweep(underWay, now).map((path) => path.split("/").at(-1));
  expect(kept([all[1]], 2000).sort()).toEqual(["ns1-a", "web1-a", "web1-c", "web1-d", "web1-e"]);
  expect(kept([], 2000)).toHaveLength(1 + ROOTS_PER_ATTRIBUTE);
  expect([kept([], 1000 + ROOT_AGE_MS), readdirSync(lab.path("state/roots"))]).toEqual([[], []]);
  expect(systems.evaluationOf(all[2])).toBeDefined();
});
