import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { adminOf, PATH, systemWith, unit } from "./secrets-site.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { renderService, simpleService } from "./unit-file.ts";

/** It notes the value that it has started with, and cannot start without a good one. */
const APP = simpleService(`/bin/sh -ec 'cat ${PATH} >> /var/lib/app/starts; grep -qv bad ${PATH}; exec sleep 600'`, {
  User: "app",
  StateDirectory: "app",
});

describeUnless(CANNOT_BOOT, "secrets under systemd", () => {
  test("a service under its own user gets its secret at a deploy, a push, a rollback and a boot without a network", async () => {
    await using site = await Site.start();
    const { web1 } = site;
    const { ask, push } = adminOf(site);
    const starts = async () => (await web1.sh("cat /var/lib/app/starts")).split("\n");

    const restartUnits = ["app.service", "stopped", "absent.service"];
    const units = {
      "app.service": APP,
      "stopped.service": renderService({ serviceConfig: { ExecStart: "/bin/sleep 600" } }),
    };
    await site.commit(await systemWith(site, "app", { db: { path: PATH, owner: "app", restartUnits } }, units));
    expect((await site.deploy()).error).toBe("missing_secret");
    await push("one");
    expect(await site.deploy()).toMatchObject({ status: "completed" });
    expect([await starts(), await web1.sh(`stat -c '%U %G %a' ${PATH}`)]).toEqual([["one"], "app app 400"]);
    expect(await web1.sh(`setpriv --reuid 65534 cat ${PATH} 2>&1 || true`)).toContain("Permission denied");

    expect(await push("two")).toMatchObject({
      message: "Installed db\nRestarted app.service",
      warnings: [
        "stopped.service is not running, and gets the value at its next start",
        "there is no unit absent.service to restart",
      ],
    });
    expect((await push("two")).changed).toBe(false);
    expect(await starts()).toEqual(["one", "two"]);

    for (let tries = 0; tries < 2; tries++)
      expect(await push("bad")).toMatchObject({
        error: "secret_failed",
        message: expect.stringContaining("app.service"),
      });
    expect((await ask("secrets", "status")).secrets[0].state).toBe("outdated");
    expect((await push("three")).status).toBe("completed");

    // The job dies with the value in place and the restart not yet known to be done.
    await web1.sh(
      "mkdir /run/systemd/system/app.service.d; printf '[Service]\\nExecStop=/bin/sh -c \"touch /tmp/stopping; while [ ! -e /tmp/go ]; do sleep 0.1; done\"\\n' > /run/systemd/system/app.service.d/slow.conf; systemctl daemon-reload",
    );
    const killed = push("four");
    await until(async () => (await web1.sh("ls /tmp")).includes("stopping"));
    expect((await ask("cancel", "web1")).message).toContain("then push the earlier values");
    await web1.sh("systemctl kill --signal=KILL 'homelab-deploy-job-*'");
    expect(await killed).toMatchObject({
      error: "interrupted",
      changed: true,
      message: expect.stringContaining("Push again"),
    });
    await web1.sh("touch /tmp/go");
    expect((await push("four")).message).toBe("Restarted app.service");

    await site.commit(await systemWith(site, "none", {}, {}));
    expect((await site.deploy()).status).toBe("completed");
    expect(await web1.sh("ls -A /run/homelab-deploy/secrets")).toBe("");
    await web1.sh(": > /var/lib/app/starts");
    expect((await ask("rollback", "web1")).status).toBe("completed");
    expect(await starts()).toEqual(["four"]);
    expect(await web1.sh("journalctl --no-pager -o cat | grep -cx 'one\\|two\\|three\\|four' || true")).toBe("0");

    await web1.powerCycle();
    await until(async () => (await starts()).length === 2);
    expect([await starts(), await web1.sh("systemctl is-active app; ip -o link | wc -l")]).toEqual([
      ["four", "four"],
      "active\n1",
    ]);
  });

  test("a push fails for each unit that it takes down or cannot restart, and the next one starts them again", async () => {
    await using site = await Site.start();
    const { push } = adminOf(site);
    const units = {
      "prepare.service": unit(`grep -qv early ${PATH}`, {}, { Type: "oneshot", RemainAfterExit: true }),
      "main.service": unit(`grep -qv late ${PATH}; exec sleep 600`, {
        Requires: "prepare.service",
        After: "prepare.service",
      }),
      "copy.service": unit(`cp ${PATH} /run/copy`, {}, { Type: "oneshot" }),
      "worker@.service": unit(`grep -q quit ${PATH} || exec sleep 600`, { wantedBy: [] }),
      "stubborn.service": unit("exec sleep 600", { wantedBy: [], RefuseManualStop: true }),
    };
    const restartUnits = ["prepare", "copy", "worker@.service", "stubborn"];
    await push("good");
    await site.commit(await systemWith(site, "many", { db: { path: PATH, restartUnits } }, units));
    expect(await site.deploy()).toMatchObject({ status: "completed" });
    await site.web1.sh("systemctl start worker@1");

    for (const value of ["early", "late"]) {
      expect(await push(value)).toMatchObject({
        error: "secret_failed",
        message: expect.stringContaining("main.service "),
      });
      expect((await push("mended")).message).toMatch(/^Installed db\nRestarted (?=.*main)(?=.*worker@1)/);
      expect(await site.web1.sh("systemctl is-active main; cat /run/copy")).toBe("active\nmended");
    }
    for (let tries = 0; tries < 2; tries++)
      expect((await push("quit")).message).toStartWith("worker@1.service is not running after its restart");
    await site.web1.sh("systemctl start stubborn");
    expect((await push("other")).message).toMatch(
      /^stubborn.service has not restarted.*\nInstalled db\nRestarted (?=.*prepare)(?=.*worker@1)/,
    );
    await site.commit(await systemWith(site, "fewer", { db: { path: PATH, restartUnits: ["copy"] } }, units));
    expect((await site.deploy()).warnings).toContainEqual(expect.stringContaining("an earlier value of db"));
    expect(await push("other")).toMatchObject({ status: "completed", message: "Restarted copy.service" });
  });

  test("a push waits for a slow dependant, restarts a socket with its service, and names the units that stay down", async () => {
    await using site = await Site.start();
    const { push } = adminOf(site);
    const units = {
      "db.service": unit("exec sleep 600"),
      "web.service": unit(
        "exec sleep 600",
        { Requires: "db.service", After: "db.service" },
        { ExecStartPre: "/bin/sleep 3" },
      ),
      "once.service": unit(
        "touch /run/done",
        { ConditionPathExists: "!/run/done" },
        { Type: "oneshot", RemainAfterExit: true },
      ),
      "ignored.service": unit(`grep -q good ${PATH}`, {}, { Type: "oneshot", RemainAfterExit: true }),
      "api.socket": "[Socket]\nListenStream=/run/api.sock\n",
      "api.service": unit("exec sleep 600", { wantedBy: [] }),
    };
    const restartUnits = ["db", "once", "ignored", "api.socket"];
    await push("good");
    await site.commit(await systemWith(site, "kinds", { db: { path: PATH, restartUnits } }, units, 60));
    expect(await site.deploy()).toMatchObject({ status: "completed" });
    await site.web1.sh("systemctl start api.socket api.service");

    expect(await push("new")).toMatchObject({
      status: "completed",
      message: "Installed db\nRestarted db.service, api.socket, api.service",
      warnings: [
        "once.service is skipped by a condition after its restart",
        "ignored.service is ignored, and down after its restart",
      ],
    });
    expect(await site.web1.sh("systemctl is-active web api.socket")).toBe("active\nactive");
  });

  test("a job that happens to fail during a push is not run again by the next", async () => {
    await using site = await Site.start();
    const { push } = adminOf(site);
    const units = {
      "db.service": unit("[ ! -e /run/due ] || systemctl start --no-block backup; rm -f /run/due; exec sleep 600"),
      "backup.service": unit("echo ran >> /run/backups; false", { wantedBy: [] }, { Type: "oneshot" }),
    };
    await push("good");
    await site.commit(await systemWith(site, "job", { db: { path: PATH, restartUnits: ["db"] } }, units));
    await site.deploy();
    await site.web1.sh("touch /run/due");
    expect((await push("new")).message).toStartWith("backup.service has failed");
    expect([(await push("new")).status, await site.web1.sh("cat /run/backups")]).toEqual(["completed", "ran"]);
  });
});
