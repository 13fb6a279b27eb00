// Deploys that nobody asks for: a host follows a branch.
import assert from "node:assert/strict";
import { all, onWeb1 } from "../lab/scenes.ts";
import { checkNextDeploy, checkSoundness, checkTruth, describeOutcome } from "./checks.ts";
import { commitOf, suitedTo } from "./commits.ts";
import { faultsOn } from "./faults.ts";
import { chooseFaults, expectedFaults, injectFaults } from "./inject.ts";
import type { Part, Round } from "./part.ts";
import { deal } from "./random.ts";
import { laneOf, type Site } from "./site.ts";
import { eventually, jobsIn, stateOf } from "./watch.ts";

const FLAGS = { follow: "master", "follow-interval": "700ms" };
const GRAVE = ["kill the listener", "kill the job", "cut the power", "kill the git server", "keep NATS away"];
const FAULTS = faultsOn("listener", "job", "NATS", "git", "disk");
const DECK = [GRAVE, FAULTS.filter((name) => !GRAVE.includes(name))];
const TIPS = [
  ["sound", "bad", "unbuildable"],
  ["sound", "sound", "bad activation"],
];
const CHOICES = ["rollback", "switch by hand", undefined];

export const followers: Part = {
  lanes: [false, true].map((builder) => laneOf(playRound, { flags: FLAGS, nodes: 1, builder })),
  expects: (rounds, seed) => [
    "ran: follower",
    ...(rounds > 1 ? ["ran: builder"] : []),
    ...(rounds >= TIPS[0].length ? ["left alone: a failed tip", ...TIPS[0].map((kind) => `tip: ${kind}`)] : []),
    ...CHOICES.slice(0, rounds).flatMap((choice) => (choice ? `left alone: a ${choice}` : [])),
    ...expectedFaults(rounds, seed, DECK),
  ],
};

/** One tip among faults, then one in peace, then some things that the follower must leave alone. */
async function playRound(site: Site, round: Round) {
  const { lab, host } = site;
  const { commit, state, now } = await followAmongFaults(site, round);

  let calmCommit: string;
  const calm = await checkNextDeploy(round, async (note) => {
    calmCommit = await lab.repo.commit({ note });
    await settlesOn(site, calmCommit, ["current", "failed"]);
    return (await jobsFor(site, calmCommit))[0] ?? { message: "nothing, and has no job for it" };
  });
  assert.deepEqual(host.notes, all(calm), "a reported success is really running");
  round.count("ran: follower");

  const choice = CHOICES[round.number % CHOICES.length];
  if (choice === "rollback") {
    await onWeb1(lab, "rollback");
    assert.deepEqual(host.notes, now, "a rollback returns to what the host had");
  } else if (choice) await host.rebuildByHand("switch", lab.first);
  if (choice) await checkLeftAlone(site, round, `a ${choice}`, calmCommit, "paused");

  if (state !== "failed") return;
  const moveBack = () => lab.repo.git("push", "-q", "--force", "origin", `${commit}:refs/heads/master`);
  await checkLeftAlone(site, round, "a failed tip", commit, "failed", moveBack);
}

async function followAmongFaults(site: Site, round: Round) {
  const { lab, host } = site;
  const { random, story, count } = round;
  const strikes = chooseFaults(round, DECK, [...FAULTS, ...(site.builder ? faultsOn("builder", "cache") : [])]);
  const kind = suitedTo(strikes, deal(`${round.seed} tips`, round.number, ...TIPS));
  const [note, gate, before, booted] = [`${kind} ${round.number}`, lab.gate(), host.notes, []];
  const commit = await commitOf(lab, kind, note, gate);
  story.push(`the branch moves to the ${kind} commit ${commit}, on ${JSON.stringify(before)}`);
  count(`tip: ${kind}`);

  // Whatever else could not be got is tried until it is there.
  const ends = ["current", "failed", ...(kind === "unbuildable" ? ["retrying"] : [])];
  let ended = false;
  const checkOnce = () => {
    const ran = host.switches.filter((line) => line.endsWith(` ${note}`));
    assert.equal(new Set(ran).size, ran.length, `no tip is tried twice, but it ran ${ran}`);
  };
  await Promise.all([
    settlesOn(site, commit, ends, checkOnce).finally(() => {
      ended = true;
    }),
    injectFaults({ ...site, random, booted, hasEnded: () => ended }, strikes, gate, note, round),
  ]);

  const { state } = await settlesOn(site, commit, ends, checkOnce);
  const [last, ...earlier] = await jobsFor(site, commit);
  const now = host.notes;
  story.push(
    `it is ${state} after ${JSON.stringify([last, ...earlier])}`,
    `it booted [${booted}], and has ${JSON.stringify(now)}`,
  );
  count(describeOutcome(last));
  if (earlier.length > 0) count("tried again");
  const facts = { action: "switch", kind, note, before, booted, now, reboots: false };
  if (state === "current") checkTruth({ status: "completed" }, facts);
  if (last) checkTruth(last, facts);
  checkSoundness(facts, host.options.flags.activation, last);
  if (kind === "unbuildable") assert.equal(state, "retrying", "a tip that could not be built is tried again");
  return { commit, state, now };
}

/** After `act` and perhaps a restart, the host looks at its branch twice, starts nothing, and is in the state `wanted`. */
async function checkLeftAlone(site: Site, round: Round, what: string, tip: string, wanted: string, act = () => {}) {
  const { host, peer } = site;
  const [notes, [latest]] = [host.notes, await jobsIn(peer, 1)];
  const restart = round.random.pick([undefined, undefined, "restart", "reboot"]);
  round.story.push(`then comes ${what}${restart ? `, with a ${restart}` : ""}`);
  await act();
  if (restart) await host[restart]();

  const looks = new Set();
  const state = await eventually(
    async () => {
      const { follow } = await stateOf(peer);
      assert.equal((await jobsIn(peer, 1))[0].id, latest.id, `a follower leaves ${what} alone`);
      if (follow.tip === tip && follow.checked) looks.add(follow.checked);
      return looks.size >= 2 && follow.state;
    },
    "two looks at the branch",
    250,
  );
  assert.deepEqual([state, host.notes], [wanted, notes], `a follower tells the truth after ${what}`);
  round.count(`left alone: ${what}`);
}

async function settlesOn({ peer }: Site, tip: string, states: string[], checkMeanwhile = () => {}) {
  let follow: { tip: string; state: string };
  return eventually(
    async () => {
      ({ follow } = await stateOf(peer));
      checkMeanwhile();
      assert.ok(follow.tip !== tip || follow.state !== "paused", "only someone's choice pauses a follower");
      return follow.tip === tip && states.includes(follow.state) && follow;
    },
    () => `the follower to deal with ${tip}, but it says ${JSON.stringify(follow)}`,
    200,
  );
}

/** Those that have ended, the newest first. */
async function jobsFor({ peer }: Site, commit: string) {
  return (await jobsIn(peer, 10)).filter((job) => job.commit === commit && job.status !== "running");
}
