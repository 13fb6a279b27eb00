import { expect, test } from "bun:test";
import { NO_PAST, replay } from "./past.ts";
import { hasFailedBoot, soundSystems, statusOf } from "./system-status.ts";
import { moveOf } from "./way-back.ts";

/** A host that has started on "old", and writes its journal as jobs would. */
class Story {
  now = { running: "old", profile: "old", generation: 1, newest: 1, bootId: "1" };
  generations = [{ number: 1, system: "old", created: 0 }];
  past = replay([{ type: "found", now: this.now }], NO_PAST);
  jobs = 0;

  write(...entries) {
    this.past = replay(entries, this.past);
    return this;
  }

  move(action, system) {
    const generation = this.now.newest + 1;
    if (action !== "boot") this.now = { ...this.now, running: system };
    if (action === "test") return;
    this.now = { ...this.now, profile: system, generation, newest: generation };
    this.generations.push({ number: generation, system, created: 0 });
  }

  job(action, system, { verdict = "succeeded", isRollback = false, interrupted = false } = {}) {
    const [before, job] = [this.now, `job${++this.jobs}`];
    const target = { running: action === "boot" && !isRollback ? before.running : system, profile: system };
    if (verdict !== "undone") this.move(action, system);
    return this.write(
      { type: "begin", change: { job, action, before, target, isRollback, excusedUnits: [], committing: true } },
      { type: "finish", job, verdict, interrupted, now: this.now },
    );
  }

  byHand(system) {
    this.move("switch", system);
    return this.write({ type: "found", now: this.now });
  }

  reboot(verdict?) {
    this.now = { ...this.now, running: this.now.profile, bootId: `${this.now.bootId}+` };
    const judged = { type: "finish", job: `job${this.jobs}`, verdict, interrupted: false };
    return this.write({ ...(verdict ? judged : { type: "found" }), now: this.now });
  }

  get fallback() {
    return soundSystems(this.past, this.now, this.generations)[0];
  }
}

const onA = () => new Story().job("switch", "A");
const BACK = { isRollback: true };

test("an outage does not cost a verified system its standing", () => {
  expect(onA().job("switch", "A", { verdict: "failed" }).fallback).toBe("A");
  const rolledBack = onA()
    .job("switch", "B")
    .job("switch", "A", { ...BACK, verdict: "failed" });
  expect(rolledBack.fallback).toBe("A");
});

test("a system that a rollback has left counts again once someone chooses it", () => {
  const left = () => onA().job("switch", "B").job("switch", "A", BACK);
  expect(statusOf(left().past, "B")).toBe("left");
  expect([left().byHand("B").fallback, left().job("boot", "B").reboot().fallback]).toEqual(["B", "B"]);
});

test("a rollback that waits for its reboot has left the running system already", () => {
  expect(onA().job("switch", "unwanted").job("boot", "A", BACK).fallback).toBe("A");
});

test("a system that is found ill, or is left half tried, is no fallback", () => {
  const booted = onA().job("boot", "bad").reboot();
  expect(booted.write({ type: "kept", now: booted.now, healthy: false }).fallback).toBe("A");
  expect(onA().job("switch", "bad", { verdict: "failed", interrupted: true }).fallback).toBe("A");
});

test("the running system needs no generation to be the fallback, unless it is only a trial", () => {
  const collected = onA().job("boot", "bad");
  collected.generations = collected.generations.slice(-1);
  expect([collected.fallback, onA().job("test", "trial").fallback]).toEqual(["A", "A"]);
});

test("only a sound boot clears a failed one", () => {
  const story = onA().job("switch", "X").reboot("failed").job("switch", "C").job("switch", "X", BACK);
  expect([hasFailedBoot(story.past, "X"), story.fallback]).toEqual([true, "A"]);
  expect([hasFailedBoot(story.reboot("succeeded").past, "X"), story.fallback]).toEqual([false, "X"]);
});

test("a later deploy of a job's own system still stands on top of that job", () => {
  const story = onA().job("switch", "B").job("switch", "C").job("switch", "B");
  expect(moveOf(story.past, "job2", story.now).later.job).toBe("job4");
});
