// The journal's pure functions against a model: a host, and an admin who sees every step and remembers it.
import { expect, test } from "bun:test";
import { randomFrom } from "../../../../../tests/soak/random.ts";
import { fromFlags, toFlags } from "./legacy-flags.ts";
import { sameSystems } from "./links.ts";
import { isSettled, NO_PAST, replay, wasSwitchedByHand, withObservation } from "./past.ts";
import { restorationFor, wayBack } from "./way-back.ts";

const SEQUENCES = 100_000;
const STEPS = 12;

class Model {
  running = "s0";
  generations = [{ number: 1, system: "s0", created: 1 }];
  generation = 1;
  boots = 0;
  systems = 0;
  jobs = 0;
  past = NO_PAST;
  entries = [];
  story = [];
  /** What the admin knows: the links before each change that stands, and what the last job left. */
  undoStack = [];
  left;
  cutShort = false;
  /** Switches by hand that the journal has had no chance to see. */
  unseen = 0;

  constructor(random) {
    this.random = random;
    this.write({ type: "found", now: this.now });
  }

  get profile() {
    return this.generations.find(({ number }) => number === this.generation).system;
  }

  get now() {
    const { running, profile, generation } = this;
    return { running, profile, generation, newest: this.generations.at(-1).number, bootId: `${this.boots}` };
  }

  write(entry) {
    this.entries.push(entry);
    this.past = replay(this.entries.slice(-1), this.past);
    this.unseen = 0;
  }

  setProfile(system, generation) {
    const last = this.generations.at(-1);
    const kept = this.generations.find((each) => each.number === generation && each.system === system);
    if (!kept && last.system !== system) this.generations.push({ number: last.number + 1, system, created: 1 });
    this.generation = (kept ?? this.generations.at(-1)).number;
  }

  boot() {
    this.running = this.profile;
    this.boots++;
  }

  /** One change by a job, as far as `fate` lets it come. */
  change(action, target, fate, isRollback = false) {
    const [before, job] = [this.now, `job${++this.jobs}`];
    const [runs, commits] = [action !== "boot", action !== "test"];
    const tried = { ...target, running: runs ? target.running : before.running };
    const change = { job, action, before, target: tried, isRollback, excusedUnits: [] };
    this.write({ type: "begin", change: { ...change, committing: false } });
    const steps = [
      () => Object.assign(this, { running: tried.running }),
      () => commits && this.write({ type: "committing" }),
      () => commits && this.setProfile(target.profile, target.generation),
    ];
    const reached = { sound: 3, ill: 1 }[fate] ?? this.random.pick([0, 1, 2, 3]);
    for (const step of steps.slice(0, reached)) step();
    if (fate === "power cut") this.boot();

    const interrupted = fate !== "sound" && fate !== "ill";
    if (fate !== "sound") {
      const bootedOld = fate === "power cut" && this.running === before.profile && target.profile !== before.profile;
      const { running, profile, overtaken } = restorationFor(this.past.open, this.now);
      if (profile) this.setProfile(profile.system, profile.generation);
      this.generations = this.generations.filter(({ number }) => number <= before.newest);
      this.running = running ?? this.running;
      check(!overtaken && this.generation === before.generation, "the boot default is restored");
      check(this.running === (bootedOld ? before.profile : before.running), "the running system is restored");
    }
    this.write({ type: "finish", job, verdict: fate === "sound" ? "succeeded" : "undone", interrupted, now: this.now });
    if (fate === "sound" && !sameSystems(before, this.now)) this.undoStack.push(before);
    if (fate === "sound" || (interrupted && !isRollback)) this.cutShort = interrupted;
    this.left = this.now;
  }

  /** A job finds nothing to do. */
  keep() {
    this.write({ type: "kept", now: this.now });
    if (this.undoStack.length > 0 && sameSystems(this.undoStack.at(-1), this.now)) this.undoStack.pop();
    [this.cutShort, this.left] = [false, this.now];
  }

  byHand(action) {
    const [before, system] = [this.now, `s${++this.systems}`];
    // Only switches leave enough behind to be told apart later.
    if (this.unseen > 0 && (action !== "switch" || !this.onlySwitches)) this.write({ type: "found", now: before });
    if (this.unseen === 0) [this.onlySwitches, this.seenDepth] = [action === "switch", this.undoStack.length];
    if (action !== "boot") this.running = system;
    if (action !== "test") this.setProfile(system);
    this.undoStack.length = Math.min(this.undoStack.length, this.seenDepth);
    this.undoStack.push(before);
    this.cutShort = false;
    this.unseen++;
  }

  play() {
    const { pick } = this.random;
    const fate = pick(["sound", "sound", "sound", "ill", "killed", "power cut"]);
    const action = pick(["switch", "switch", "test", "boot"]);
    const what = pick([
      "deploy",
      "deploy",
      "deploy",
      "same",
      "hand",
      "reboot",
      "gc",
      "rollback",
      "rollback",
      "restart",
    ]);
    this.story.push(`${what} ${action} ${fate}`);
    const fresh = `s${++this.systems}`;
    if (what === "deploy")
      this.change(
        action,
        { running: fresh, profile: fresh, generation: null },
        action === "boot" && fate === "ill" ? "sound" : fate,
      );
    if (what === "same" && this.running === this.profile) this.keep();
    if (what === "hand") this.byHand(action);
    if (what === "restart") this.write({ type: "found", now: this.now });
    if (what === "reboot") {
      // A trial by hand that nobody has seen is gone for good.
      if (this.unseen > 0) this.write({ type: "found", now: this.now });
      this.boot();
      // From the boot menu.
      if (fate === "ill") this.running = pick(this.generations).system;
      this.write({ type: "found", now: this.now });
    }
    if (what === "gc" && this.unseen <= 1 && this.undoStack.length > 0) {
      const needed = [
        this.generation,
        this.now.newest,
        ...this.undoStack.slice(-2).map(({ generation }) => generation),
      ];
      this.generations = this.generations.filter(({ number }) => needed.includes(number));
    }
    const back = what === "rollback" && wayBack(withObservation(this.past, this.now), this.now, this.generations);
    if (back && sameSystems(back, this.now)) this.keep();
    else if (back) this.change("switch", back, fate === "ill" ? "sound" : fate, true);
  }

  verify() {
    const { now, left, generations } = this;
    const past = withObservation(this.past, now);
    const [back, wanted] = [wayBack(past, now, generations), this.cutShort ? now : this.undoStack.at(-1)];
    if (wanted && !(back && sameSystems(back, wanted)))
      check(false, `the way back is ${JSON.stringify(wanted)}, not ${JSON.stringify(back)}`);
    const drifted =
      left !== undefined && (left.profile !== now.profile || ![left.running, left.profile].includes(now.running));
    check(wasSwitchedByHand(past, now) === drifted, "drift");
    check(isSettled(past, "switch"), "nothing was left half done");
    return { past, wanted };
  }
}

function check(holds, what) {
  if (!holds) throw new Error(what);
}

test("the way back, recovery and drift agree with the model", () => {
  const seed = process.env.SEED ?? 1;
  let compared = 0;
  for (let sequence = 0; sequence < SEQUENCES; sequence++) {
    const model = new Model(randomFrom(`${seed} ${sequence}`));
    try {
      for (let step = 0; step < STEPS; step++) {
        model.play();
        model.verify();
      }
      const { past, wanted } = model.verify();
      if (wanted) compared++;

      const cut = Math.floor(model.random.between(0, model.entries.length));
      const checkpoint = { type: "checkpoint", past: JSON.parse(JSON.stringify(replay(model.entries.slice(0, cut)))) };
      check(
        Bun.deepEquals(replay([checkpoint, ...model.entries.slice(cut)]), model.past),
        "a checkpoint loses nothing",
      );

      if (!wanted || model.cutShort || !past.left || !sameSystems(past.left, model.now)) continue;
      const again = withObservation(fromFlags(toFlags(past, model.generations), ""), model.now);
      check(sameSystems(wayBack(again, model.now, model.generations), wanted), "the flags keep the way back");
    } catch (cause) {
      throw new Error(`Sequence ${sequence} of SEED=${seed}: ${cause.message}\n${model.story.join("\n")}`, { cause });
    }
  }
  expect(compared).toBeGreaterThan(SEQUENCES * 0.9);
});
