import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { renderService, simpleService } from "./unit-file.ts";

const SLEEP = "/bin/sleep infinity";
const BROKEN = simpleService("/bin/false", { Type: "oneshot" });
const service = (serviceConfig, more = {}) =>
  renderService({ wantedBy: ["multi-user.target"], serviceConfig, ...more });
const reloading = (command) => service({ ExecStart: SLEEP, ExecReload: command }, { reloadIfChanged: true });
const NEEDS_BACKUP = service({ ExecStart: SLEEP }, { requires: ["backup.service"], after: ["backup.service"] });
const FAILS_ONCE = "/bin/sh -c 'test -e /run/tried || { touch /run/tried; exit 1; }; exec sleep infinity'";

/** Each is a commit on top of a host where backup.service is failing already. */
const ILL = [
  ["app.service: cannot start, because backup.service has failed", { "app.service": NEEDS_BACKUP }],
  ["proxy.service: has failed to reload", { "proxy.service": reloading("/bin/false") }],
  ["app.service: ran before, and is now down", { "app.service": simpleService("/bin/true") }],
  [
    "db.service: has failed",
    {
      "db.service": simpleService("/bin/sh -c 'echo Could not acquire lock on /var/lib/app/db; exit 1'", {
        Type: "oneshot",
      }),
    },
  ],
];
/** New units, which the switch itself does not complain of. */
const NEVER_START = {
  "a.service": [NEEDS_BACKUP, "backup.service has failed"],
  "b.service": [service({ ExecStart: SLEEP }, { requires: ["typo.service"] }), "typo.service is missing"],
  "c.service": [service({ ExecStart: [SLEEP, SLEEP] }), "its unit file is invalid"],
};
const SOUND = [
  ["NetworkManager-wait-online.service: has failed, and is ignored", { "NetworkManager-wait-online.service": BROKEN }],
  [
    "flaky.service: had failed, and has recovered",
    { "flaky.service": service({ ExecStart: FAILS_ONCE, Restart: "on-failure", RestartSec: 5 }) },
  ],
  [
    "app.service: ran before, and a condition now skips it",
    { "app.service": service({ ExecStart: SLEEP }, { unitConfig: { ConditionPathExists: "/nowhere" } }) },
  ],
];

describeUnless(CANNOT_BOOT, "units are judged by systemd's state", () => {
  const units = {
    "app.service": simpleService(SLEEP),
    "proxy.service": reloading("/bin/true"),
    "backup.service": BROKEN,
  };
  const ways = [["direct"], ["nixos-rebuild"]];
  const optionsFor = (activation, healthTimeout) => ({
    activation,
    healthTimeout,
    environment: { LAB_REBUILD_FLAVOUR: "bash" },
  });

  test.each(ways)(
    "a unit that a commit takes down is rolled back, though it never counts as failed (%s)",
    async (way) => {
      const listener = optionsFor(way, 1);
      await using site = await Site.start({ listener, units });
      for (const [words, changed] of ILL) {
        await site.commit({ listener, units: { ...units, ...changed } });
        const result = await site.deploy();
        expect(result).toMatchObject({ status: "failed", rolled_back: true, message: expect.stringContaining(words) });
        expect(result.message).not.toContain("Someone else");
        expect(
          await site.web1.sh("cat /run/current-system/note /boot-default/note; systemctl is-active app proxy"),
        ).toBe("firstfirstactive\nactive");
      }
      await site.commit({ listener, units, activate: "echo \"Activation script snippet 'etc' failed (1)\"; exit 2" });
      expect(await site.deploy()).toMatchObject({ error: "build_failed", rolled_back: true });
    },
  );

  test.each(ways)("a unit that recovers, is ignored or is gone on purpose is at most a warning (%s)", async (way) => {
    const listener = optionsFor(way, 30);
    await using site = await Site.start({ listener, units });
    const { "backup.service": _, ...sound } = units;
    for (const [words, changed] of SOUND) {
      await site.commit({ listener, units: { ...sound, ...changed } });
      expect(await site.deploy()).toMatchObject({ status: "completed", warnings: [words] });
    }
    const transient =
      "systemd-run --quiet --unit=probe /bin/sh -c 'while [ ! -e /etc/systemd/system/scrub-1.service ]; do sleep 0.1; done; sleep 0.7; exit 1'";
    await site.commit({
      listener: { ...listener, ignoreUnits: ["scrub-*"] },
      units: { "scrub-1.service": BROKEN },
      activate: transient,
    });
    const { status, warnings } = await site.deploy();
    expect([status, warnings]).toEqual([
      "completed",
      expect.arrayContaining(["scrub-1.service: has failed, and is ignored"]),
    ]);
  });

  test("a new unit that never starts is rolled back too", async () => {
    const listener = { healthTimeout: 1 };
    await using site = await Site.start({ listener, units });
    const added = Object.entries(NEVER_START);
    await site.commit({
      listener,
      units: { ...units, ...Object.fromEntries(added.map(([name, [text]]) => [name, text])) },
    });
    const { rolled_back, message } = await site.deploy();
    expect(rolled_back).toBe(true);
    for (const [name, [, cause]] of added) expect(message).toContain(`${name}: cannot start, because ${cause}`);
  });

  test("a second try of a system that was left in place does not excuse what it broke", async () => {
    const listener = { healthTimeout: 1 };
    await using site = await Site.start({ listener, units: { ...units, "db.service": simpleService(SLEEP) } });
    const exitsAtOnce = simpleService("/bin/true", { Restart: "always", RestartSec: 600 });
    const broken = { "app.service": exitsAtOnce, "proxy.service": reloading("/bin/false"), "db.service": BROKEN };
    await site.commit({ listener, units: { ...units, ...broken } });
    for (const args of [["--no-rollback"], []]) {
      const { message } = await site.deploy(...args);
      for (const words of ["app.service: ran before", "proxy.service: has failed to reload", "db.service: has failed"])
        expect(message).toContain(words);
    }
    expect(await site.web1.sh("cat /boot-default/note")).toBe("first");
  });

  test("nor does a commit that removes one unit whose reload has failed, and keeps another", async () => {
    const listener = { healthTimeout: 1 };
    const both = (command) => ({ "gone.service": reloading(command), "kept.service": reloading(command) });
    await using site = await Site.start({ listener, units: both("/bin/true") });
    await site.commit({ listener, units: both("/bin/false") });
    expect((await site.deploy("--no-rollback")).status).toBe("failed");
    await site.commit({ listener, units: { "kept.service": reloading("/bin/false") } });
    expect((await site.deploy()).message).toContain("kept.service: has failed to reload");
  });

  test("nor does a second reload that outlasts the timeout", async () => {
    const listener = { healthTimeout: 1, timeout: 15 };
    await using site = await Site.start({ listener, units: { "proxy.service": reloading("/bin/true") } });
    const slowThen = "/bin/sh -c 'mkdir /run/tried || sleep 30; exit 1'";
    await site.commit({ listener, units: { "proxy.service": reloading(slowThen) } });
    expect((await site.deploy("--no-rollback")).status).toBe("failed");
    expect((await site.deploy("--no-rollback")).message).toStartWith("proxy.service has not reloaded within 15s");
  });

  test("a systemd that does not answer for a moment is asked again", async () => {
    await using site = await Site.start();
    const swap = (from, to) =>
      `for s in /run/systemd/private /run/dbus/system_bus_socket; do mv $s${from} $s${to}; done`;
    const once = `if [ -e /run/systemd/private.away ]; then ${swap(".away", "")}; elif mkdir /run/tried; then ${swap("", ".away")}; fi`;
    await site.commit({ listener: { healthCommands: [once] } });
    expect(await site.deploy()).toMatchObject({ status: "completed" });
    expect(await site.web1.sh("ls -d /run/tried /run/systemd/private*")).toBe("/run/systemd/private\n/run/tried");
  });

  test("a new unit that is trying to start again has not recovered", async () => {
    const listener = { healthTimeout: 3 };
    await using site = await Site.start({ listener });
    const slow = service({ Type: "notify", ExecStart: FAILS_ONCE, Restart: "on-failure" });
    await site.commit({ listener, units: { "slow.service": slow } });
    expect(await site.deploy()).toMatchObject({
      rolled_back: true,
      message: expect.stringContaining("slow.service: has failed to start"),
    });
  });
});
