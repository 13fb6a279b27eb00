import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { renderService, simpleService } from "./unit-file.ts";

const SLEEP = "/bin/sleep infinity";
const BROKEN = simpleService("/bin/false", { Type: "oneshot" });
const service = (serviceConfig, more = {}) =>
  renderService({ wantedBy: ["multi-user.target"], serviceConfig, ...more });
const unit = (text, wantedBy = "multi-user.target") => `${text}\n[Install]\nWantedBy=${wantedBy}\n`;
const mount = (options) => unit(`[Mount]\nWhat=tmpfs\nWhere=/mnt/cache\nType=tmpfs\nOptions=${options}`);
const INVALID = renderService({ serviceConfig: { ExecStart: [SLEEP, SLEEP] } });
const listener = { healthTimeout: 1 };
const rolledBack = (words) => ({ status: "failed", rolled_back: true, message: expect.stringContaining(words) });

describeUnless(CANNOT_BOOT, "trouble that leaves no unit failed", () => {
  test("is found behind an ignored unit, which makes every switch complain", async () => {
    const units = {
      "net-wait-online.service": BROKEN,
      "kept.service": service({ ExecStart: SLEEP }, { restartIfChanged: false }),
      "restarted.service": service({ ExecStart: SLEEP }, { stopIfChanged: false }),
      "db.service": renderService({ serviceConfig: { ExecStart: SLEEP } }),
      "stack.target": unit("[Unit]\nRequires=db.service"),
      "mnt-cache.mount": mount("size=1m"),
      "backup.timer": unit("[Timer]\nOnActiveSec=1d", "timers.target"),
      "backup.service": renderService({ serviceConfig: { ExecStart: SLEEP } }),
    };
    await using site = await Site.start({ listener, units });
    const { "db.service": _, ...withoutDb } = units;
    await site.commit({
      listener,
      units: {
        ...withoutDb,
        "kept.service": service({ ExecStart: [SLEEP, SLEEP] }, { restartIfChanged: false }),
        "restarted.service": service({ ExecStart: SLEEP }, { stopIfChanged: false, requires: ["typo.service"] }),
        "invalid.service": INVALID,
        "backup.service": INVALID,
        "needy.service": service({ ExecStart: SLEEP }, { requires: ["invalid.service"] }),
        "invalid.timer": unit("[Timer]\nOnCalendar=daily", "timers.target"),
        "asserts.service": service({ ExecStart: SLEEP }, { unitConfig: { AssertPathExists: "/nowhere" } }),
      },
    });
    const result = await site.deploy();
    for (const words of [
      "kept.service: could not start again, because its unit file is invalid",
      "restarted.service: could not start again, because typo.service is missing",
      "stack.target: cannot start, because db.service is missing",
      "needy.service: cannot start, because the unit file of invalid.service is invalid",
      "backup.service: cannot start, because its unit file is invalid",
      "invalid.timer: is wanted, and was never started",
      "asserts.service: is wanted, and was never started",
    ])
      expect(result).toMatchObject(rolledBack(words));

    await site.commit({ listener, units: { ...units, "mnt-cache.mount": mount("size=2m,bogus") } });
    expect(await site.deploy()).toMatchObject({ error: "build_failed", rolled_back: true });
    await site.commit({ listener, units: { ...units, "mnt-cache.mount": mount("size=2m") } });
    expect((await site.deploy()).status).toBe("completed");
  });

  test("is not excused by a lesser one, or by a system that was left in place", async () => {
    const units = { "app.service": service({ ExecStart: SLEEP, ExecReload: "/bin/false" }) };
    await using site = await Site.start({ listener, units });
    await site.web1.sh("systemctl reload app || true");
    await site.commit({ listener, units: { "app.service": BROKEN } });
    expect(await site.deploy()).toMatchObject(rolledBack("app.service: has failed"));

    const broken = { "app.service": simpleService("/bin/true"), "db.service": BROKEN };
    const left = await site.commit({ listener, units: broken });
    expect((await site.deploy("--no-rollback")).status).toBe("failed");
    await site.commit({ listener, units: broken });
    for (const args of [[], ["--branch", left]]) {
      const { message } = await site.deploy(...args);
      for (const words of ["app.service: ran before", "db.service: has failed"]) expect(message).toContain(words);
    }
    expect(await site.web1.sh("cat /boot-default/note")).toBe("first");
  });

  test("includes a crash loop that is slower than the usual watch, in a service that was restarted before", async () => {
    const once = { "crashes.service": simpleService(SLEEP, { Restart: "always" }) };
    await using site = await Site.start({ listener: { healthTimeout: 6 }, units: once });
    await site.web1.sh("systemctl kill --signal=SIGKILL crashes");
    const state = "systemctl show -P NRestarts -P SubState crashes | sort";
    await until(async () => (await site.web1.sh(state)) === "1\nrunning");
    // The first run ends at once, so that the checks begin after a restart.
    const crashes = "/bin/sh -c 'mkdir /run/tried || sleep 4; exit 1'";
    const units = {
      "crashes.service": simpleService(crashes, { Restart: "always" }),
      "slow.service": simpleService("/bin/sleep 1", { Type: "oneshot" }),
    };
    await site.commit({ units });
    expect(await site.deploy()).toMatchObject(rolledBack("crashes.service: "));
  });

  test("is named where a rollback leaves a service down that was started by hand", async () => {
    const byHand = (ExecStart) => ({ "tool.service": renderService({ serviceConfig: { ExecStart } }) });
    await using site = await Site.start({ listener, units: byHand(SLEEP) });
    await site.web1.sh("systemctl start tool");
    await site.commit({ listener, units: byHand("/bin/false") });
    expect(await site.deploy()).toMatchObject({
      rolled_back: true,
      warnings: ["tool.service ran before this job, and is not running now"],
    });
  });

  test("is named where a timer has lost its service", async () => {
    const timer = { "backup.timer": unit("[Timer]\nOnActiveSec=1d", "timers.target") };
    const backup = renderService({ serviceConfig: { ExecStart: SLEEP } });
    await using site = await Site.start({ units: { ...timer, "backup.service": backup } });
    await site.commit({ units: timer });
    expect((await site.deploy()).warnings).toEqual([
      "backup.service: is missing or masked, so backup.timer does nothing",
    ]);
  });

  test("is not made up from the alias of an ignored unit, or from a unit that another keeps down", async () => {
    await using site = await Site.start({ listener, units: { "getty.service": simpleService(SLEEP) } });
    await site.commit({
      listener: { ...listener, ignoreUnits: ["scrub"] },
      units: {
        "scrub.service": BROKEN,
        "splash.service": simpleService(SLEEP),
        "getty.service": simpleService(SLEEP),
        "display.service": service({ ExecStart: SLEEP }, { unitConfig: { Conflicts: "splash.service getty.service" } }),
      },
      activate: "ln -sf /etc/systemd/system/scrub.service /run/systemd/system/other-name.service",
    });
    expect(await site.deploy()).toMatchObject({
      status: "completed",
      warnings: [
        "getty.service: ran before, and now conflicts with display.service",
        "scrub.service: has failed, and is ignored",
      ],
    });
    expect(await site.web1.sh("systemctl show --value -p Names scrub")).toContain("other-name.service");
  });
});
