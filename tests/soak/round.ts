import assert from "node:assert/strict";
import { existsSync, rmSync } from "node:fs";
import type { Lab } from "../lab/lab.ts";
import { readProc } from "../lab/processes.ts";
import { all, deployNew, onWeb1 } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";
import { FAULTS, jobsOf } from "./faults.ts";

/** A note starts with its kind. The health check fails on "bad". */
const KINDS = { sound: {}, bad: {}, unbuildable: { build: "exit 1" }, "bad activation": { activate: "exit 2" } };
const isIll = (note: string) => note.startsWith("bad");

/** One deploy among faults, then one in peace. */
export async function playRound(setting, round: number, story: string[], count: (what: string) => void) {
  const { lab, host, random } = setting;
  await actByHand(setting, round, story, count);
  const kind = random.pick(["sound", "sound", "bad", ...Object.keys(KINDS)]);
  const action = random.pick(["switch", "switch", "switch", "test", "boot"]);
  const rollout = ["--batch", "1", "--lease-time", "2s"];
  const args = random.pick([[], [], [], rollout, action === "test" ? [] : [...rollout, "--reboot"]]);
  const note = `${kind} ${round}`;
  const commit = await lab.repo.commit({ note, activate: "sleep 0.2", ...KINDS[kind] });
  const [before, rebuilds, switches] = [host.notes, host.actions.length, host.switches.length];

  story.push(`${action} of a ${kind} commit ${args.join(" ")}, on ${JSON.stringify(before)}`);
  const client = lab.spawn(["deploy.test.web1", "--json", "--action", action, "--silence-timeout", "8", ...args]);
  const booted = await injectFaults({ ...setting, client, booted: [] }, story, count);
  story.push(
    `the client ended with ${client.code}: ${client.output}`,
    `it booted [${booted}], and has ${JSON.stringify(host.notes)}`,
  );

  const told = client.code === null ? undefined : client.json.hosts[0];
  const recorded = (await onWeb1(lab, "history", "--limit", "1")).jobs.find(
    (job) => job.action === action && job.commit === commit,
  );
  count(`outcome: ${told ? `${told.error ?? told.status}${told.rolled_back ? ", rolled back" : ""}` : "no result"}`);
  if (client.code !== null)
    assert.equal(client.code === 0, told?.status === "completed", "the exit status agrees with the result");
  const facts = { action, kind, note, before, booted, now: host.notes, reboots: args.includes("--reboot") };
  for (const result of [told, recorded].filter(Boolean)) checkTruth(result, facts);
  checkSoundness(facts, host.options.flags.activation, recorded);
  for (const ran of [host.actions.slice(rebuilds), host.switches.slice(switches).filter((line) => line.endsWith(note))])
    assert.equal(new Set(ran).size, ran.length, `no request runs twice, but it ran ${ran}`);

  const next = await deployNew(lab, `calm ${round}`);
  assert.equal(next.status, "completed", `the host takes the next deploy, but said: ${next.message}`);
  assert.deepEqual(host.notes, all(`calm ${round}`));
  if (random.pick([true, false, false]) && !Object.values(facts.now).some(isIll)) {
    await onWeb1(lab, "rollback");
    assert.deepEqual(host.notes, facts.now, "a rollback returns to what the host had");
    count("rollback");
  }
}

async function actByHand({ lab, host, random }, round: number, story: string[], count: (what: string) => void) {
  for (const step of [1, 2]) {
    const what = random.pick(["switch", "test", "boot", "reboot", ...Array(6).fill(undefined)]);
    if (!what) continue;
    if (what === "reboot") await host.reboot();
    else await host.rebuildByHand(what, await lab.repo.commit({ note: `by hand ${round}.${step}` }));
    story.push(`${what} by hand`);
    count(`by hand: ${what}`);
  }
}

/** Breaks things until the client has ended and the host is at rest. Returns what the host has booted meanwhile. */
async function injectFaults(scene, story: string[], count: (what: string) => void) {
  const { lab, host, disk, random, client } = scene;
  // Two faults on one victim take turns.
  const turns = new Map();
  const inject = (name: string, at: number) => {
    const victim = name.split(" ").at(-1);
    turns.set(
      victim,
      Promise.all([turns.get(victim), Bun.sleep(at)]).then(() => FAULTS[name](scene)),
    );
  };
  const names = Object.keys(FAULTS).filter((name) => disk || !name.includes("state directory"));
  for (const name of new Set([random.pick(names), ...random.pick([[], [random.pick(names)]])])) {
    const at = random.between(0, 1600);
    inject(name, at);
    story.push(`"${name}" at ${Math.round(at)} ms`);
    count(`fault: ${name}`);
  }
  await until(
    async () => {
      await Promise.all(turns.values());
      if (!existsSync(`${host.root}/rebooting`)) return client.code !== undefined && isAtRest(lab);
      rmSync(`${host.root}/rebooting`);
      inject("cut the power under the listener", 0);
      count("reboot");
    },
    "the client to end and the host to come to rest",
    150_000,
  );
  return scene.booted;
}

function checkTruth({ status, rolled_back }, { action, kind, note, before, booted, now, reboots }) {
  const assertHas = (wanted, message) => {
    // A boot ends a trial, and brings the default.
    const running = booted.length > 0 && now.running === wanted.boot ? wanted.boot : wanted.running;
    assert.deepEqual(now, { ...wanted, running }, message);
  };
  if (status === "completed") {
    const wanted = {
      ...before,
      ...((action !== "boot" || reboots) && { running: note }),
      ...(action !== "test" && { profile: note, boot: note }),
    };
    assertHas(wanted, "a reported success is really running");
    assert.ok(kind === "sound" || (action === "boot" && !reboots && isIll(kind)), "only a sound system completes");
  }
  // A reboot that goes back takes a system that is known to work, and an untried boot default is not.
  if (rolled_back && reboots && booted.includes(note) && now.running === now.boot) assert.notEqual(now.boot, note);
  else if (rolled_back || status === "rejected")
    assertHas(before, "a reported rollback or refusal is really the old system");
}

/** Whatever was reported. Only `boot` makes a system the default unverified, because that is what it asks for. */
function checkSoundness({ action, booted, now, reboots }, activation, recorded) {
  assert.equal(now.boot, now.profile, "the bootloader agrees with the profile");
  if (action === "boot" && !(reboots && recorded?.error === "health_check_failed")) return;
  assert.ok(!isIll(now.running), "an ill system is rolled back");
  assert.ok(!isIll(now.boot), "the boot default is sound");
  if (activation === "direct" && action !== "boot")
    assert.ok(!booted.some(isIll), "a power cut boots a verified system");
}

async function isAtRest(lab: Lab) {
  const switching = lab.processes.some((pid) => readProc(pid, "cmdline").includes("switch-to-configuration"));
  if (jobsOf(lab).length > 0 || switching) return false;
  const [state] = (await lab.cli(["status", "web1", "--json", "--silence-timeout", "3"])).json.hosts;
  return state && !state.job && !state.lease;
}
