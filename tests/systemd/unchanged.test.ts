import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

describeUnless(CANNOT_BOOT, "a deploy that changes nothing on a systemd host", () => {
  test("tells how the units are after the wait for git and the health checks", async () => {
    const units = {
      "app.service": simpleService("/bin/sleep infinity"),
      "backup.service": simpleService("/bin/false"),
    };
    const healthCommands = ["[ ! -e /run/fragile ] || systemctl stop app"];
    const listener = { healthUnits: ["app"], healthCommands, healthTimeout: 1 };
    await using site = await Site.start({ units, listener });
    await site.deploy();
    expect(await site.deploy()).toMatchObject({
      status: "completed",
      message: expect.stringContaining("nothing to change"),
      warnings: ["backup.service: had failed before, and still fails"],
    });

    site.repo.daemon.child.kill("SIGSTOP");
    const result = site.deploy();
    const isRunning = async (program: string) => (await site.web1.sh(`pgrep -x ${program} || true`)) !== "";
    await until(async () => Bun.peek.status(result) !== "pending" || (await isRunning("git")));
    await until(async () => !(await isRunning("systemctl")));
    await site.web1.sh("systemctl stop app");
    site.repo.daemon.child.kill("SIGCONT");
    const appIsDown = () => ({ error: "health_check_failed", message: expect.stringContaining("app: is not active") });
    expect(await result).toMatchObject(appIsDown());

    await site.web1.sh("systemctl start app; touch /run/fragile");
    expect(await site.deploy()).toMatchObject(appIsDown());
  });
});
