// What must hold after a deploy, whoever has started it.
import assert from "node:assert/strict";
import { isIll } from "./commits.ts";
import type { Round } from "./part.ts";

const CALM_TRIES = 3;

export function checkTruth({ status, rolled_back }, { action, kind, note, before, booted, now, reboots }) {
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
export function checkSoundness({ action, booted, now, reboots }, activation, recorded) {
  assert.equal(now.boot, now.profile, "the bootloader agrees with the profile");
  if (action === "boot" && !(reboots && recorded?.error === "health_check_failed")) return;
  assert.ok(!isIll(now.running), "an ill system is rolled back");
  assert.ok(!isIll(now.boot), "the boot default is sound");
  if (activation === "direct" && action !== "boot")
    assert.ok(!booted.some(isIll), "a power cut boots a verified system");
}

/** A check gets one second. A loaded machine can take longer, and the host is then right to roll back. */
export function wasCheckSlow({ error, message }) {
  return error === "health_check_failed" && !message.includes("port 53 is closed");
}

/** Proves that the host is not stranded. `deploy` gets a sound system's note, and returns the result. Returns that note. */
export async function checkNextDeploy({ number, count }: Round, deploy) {
  for (let tries = 1; ; tries++) {
    const note = `calm ${number}.${tries}`;
    const result = await deploy(note);
    if (result.status === "completed") return note;
    assert.ok(
      wasCheckSlow(result) && tries < CALM_TRIES,
      `the host takes the next deploy, but said: ${result.message}`,
    );
    count("repeated after a slow health check");
  }
}

export function describeOutcome(result) {
  return `outcome: ${result ? `${result.error ?? result.status}${result.rolled_back ? ", rolled back" : ""}` : "no result"}`;
}
