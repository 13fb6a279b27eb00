import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

describeUnless(CANNOT_BOOT, "a deploy that changes nothing on a systemd host", () => {
  test("tells how the units are now, even after a long wait for git", async () => {
    const units = {
      "app.service": simpleService("/bin/sleep infinity"),
      "backup.service": simpleService("/bin/false"),
    };
    await using site = await Site.start({ units, listener: { healthUnits: ["app"], healthTimeout: 1 } });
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
    // Longer than a reading of the units counts as fresh.
    await Bun.sleep(1500);
    await until(async () => !(await isRunning("systemctl")));
    await site.web1.sh("systemctl stop app");
    site.repo.daemon.child.kill("SIGCONT");
    expect(await result).toMatchObject({
      error: "health_check_failed",
      message: expect.stringContaining("app: is not active"),
    });
  });
});
