// Deploys that a client asks for, to a host that builds for itself or gets its systems from a builder.
import assert from "node:assert/strict";
import { all, deployNew, onWeb1 } from "../lab/scenes.ts";
import { checkNextDeploy, checkSoundness, checkTruth, describeOutcome } from "./checks.ts";
import { commitOf, isIll, KINDS, suitedTo } from "./commits.ts";
import { FAULTS, faultsOn } from "./faults.ts";
import { chooseFaults, expectedFaults, injectFaults } from "./inject.ts";
import type { Part, Round } from "./part.ts";
import { CAN_MOUNT, laneOf, type Site } from "./site.ts";
import { jobsIn } from "./watch.ts";

const COMMON = faultsOn("listener", "job", "client", "NATS", "git", "disk");
const HOSTS_DECK = [COMMON];
const BUILDER_DECK = [faultsOn("builder", "cache"), COMMON];

export const hosts: Part = {
  lanes: ["direct", "nixos-rebuild"].map((activation) => laneOf(playRound, { flags: { activation } })),
  expects: (rounds, seed) => expectedFaults(rounds, seed, HOSTS_DECK),
};

export const builder: Part = {
  lanes: [{}, { "build-fallback": true }].map((flags) => laneOf(playRound, { flags, builder: true })),
  expects: (rounds, seed) => [
    "ran: builder",
    ...(CAN_MOUNT ? ["ran: download"] : []),
    ...expectedFaults(rounds, seed, BUILDER_DECK),
  ],
};

/** One deploy among faults, then one in peace. */
async function playRound(site: Site, round: Round) {
  const { lab, host, peer } = site;
  const { random, story, count } = round;
  await actByHand(site, round);
  const strikes = site.builder
    ? chooseFaults(round, BUILDER_DECK, [...BUILDER_DECK[0], ...BUILDER_DECK.flat()])
    : chooseFaults(round, HOSTS_DECK, COMMON);
  const kind = suitedTo(strikes, random.pick(KINDS));
  const action = random.pick(["switch", "switch", "switch", "test", "boot"]);
  const rollout = ["--batch", "1", "--lease-time", "2s"];
  // A job that is killed just before its reboot command waits this long for a reboot that never comes.
  const reboot = ["--reboot-timeout", "30s", "--reboot"];
  const args = random.pick([[], [], [], rollout, action === "test" ? [] : [...rollout, ...reboot]]);
  const [note, gate] = [`${kind} ${round.number}`, lab.gate()];
  const commit = await commitOf(lab, kind, note, gate);
  const [before, rebuilds, switches, booted] = [host.notes, host.actions.length, host.switches.length, []];

  story.push(`${action} of a ${kind} commit ${args.join(" ")}, on ${JSON.stringify(before)}`);
  if (args.length > 0) count("ran: rollout");
  const client = lab.spawn(["deploy.test.web1", "--json", "--action", action, "--silence-timeout", "8", ...args]);
  const hasEnded = () => client.code !== undefined;
  await injectFaults({ ...site, client, random, hasEnded, booted }, strikes, gate, note, round);
  story.push(
    `the client ended with ${client.code}: ${client.output}`,
    `it booted [${booted}], and has ${JSON.stringify(host.notes)}`,
  );

  const told = client.code === null ? undefined : client.json.hosts[0];
  const recorded = (await jobsIn(peer, 1)).find((job) => job.action === action && job.commit === commit);
  count(describeOutcome(told));
  if (client.code !== null)
    assert.equal(client.code === 0, told?.status === "completed", "the exit status agrees with the result");
  const facts = { action, kind, note, before, booted, now: host.notes, reboots: args.includes("--reboot") };
  for (const result of [told, recorded].filter(Boolean)) checkTruth(result, facts);
  checkSoundness(facts, host.options.flags.activation, recorded);
  for (const ran of [host.actions.slice(rebuilds), host.switches.slice(switches).filter((line) => line.endsWith(note))])
    assert.equal(new Set(ran).size, ran.length, `no request runs twice, but it ran ${ran}`);
  if (strikes.length === 1 && FAULTS[strikes[0].name].victim === "builder" && strikes[0].holdsBuild) {
    const gaveUp = told?.error === "builder_unreachable" || host.actions.length > rebuilds;
    assert.ok(!gaveUp, "a host waits for a builder that comes back in a build");
  }

  const calm = await checkNextDeploy(round, (calm) => deployNew(lab, calm));
  assert.deepEqual(host.notes, all(calm));
  if (random.pick([true, false, false]) && !Object.values(facts.now).some(isIll)) {
    await onWeb1(lab, "rollback");
    assert.deepEqual(host.notes, facts.now, "a rollback returns to what the host had");
    count("rollback");
  }
}

async function actByHand({ lab, host }: Site, { random, number, story, count }: Round) {
  for (const step of [1, 2]) {
    const what = random.pick(["switch", "test", "boot", "reboot", ...Array(6).fill(undefined)]);
    if (!what) continue;
    if (what === "reboot") await host.reboot();
    else await host.rebuildByHand(what, await lab.repo.commit({ note: `by hand ${number}.${step}` }));
    story.push(`${what} by hand`);
    count(`by hand: ${what}`);
  }
}
