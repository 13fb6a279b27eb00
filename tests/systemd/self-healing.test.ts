import { expect, test } from "bun:test";
import { copyFileSync } from "node:fs";
import { buildRelease, NO_RELEASE } from "../lab/release.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

const NOTES = "cat /run/current-system/note /nix/var/nix/profiles/system/note /boot-default/note";
const cancel = async (site, ...args) =>
  (await site.spawn(["cancel", "deploy.test.web1", "--json", ...args]).exited).json.hosts[0];

describeUnless(CANNOT_BOOT, "a systemd host heals itself", () => {
  test("when its job is killed, even after the commit has removed the listener", async () => {
    await using site = await Site.start();
    const gate = site.gate();
    await site.commit({ listener: null, activate: gate.script });
    const result = site.deploy();
    await gate.reached();
    await site.web1.sh("systemctl kill --signal=SIGKILL 'homelab-deploy-job-*'");
    gate.open();
    expect(await result).toMatchObject({ error: "interrupted", rolled_back: true });
    expect(await site.web1.sh(NOTES)).toBe("firstfirstfirst");

    const stopped = site.gate();
    await site.commit({ bootloader: stopped.script });
    const second = site.deploy();
    await stopped.reached();
    await site.web1.sh("systemctl stop 'homelab-deploy-job-*'");
    stopped.open();
    expect(await second).toMatchObject({ error: "interrupted", rolled_back: true });
    expect(await site.web1.sh(NOTES)).toBe("firstfirstfirst");
  });

  test("when its switch dies with /etc changed and the running system's link not yet moved", async () => {
    const app = (seconds) => ({ "app.service": simpleService(`/bin/sleep ${seconds}`) });
    await using site = await Site.start({ units: app(1000) });
    const gate = site.gate();
    await site.commit({ units: app(2000), activate: gate.script });
    const result = site.deploy();
    await gate.reached();
    expect(await site.web1.sh("grep -c 2000 /etc/systemd/system/app.service; cat /run/current-system/note")).toBe(
      "1\nfirst",
    );
    await site.web1.sh("systemctl kill --signal=SIGKILL nixos-rebuild-switch-to-configuration");
    expect(await result).toMatchObject({ status: "failed", rolled_back: true });
    expect(await site.web1.sh("grep ExecStart /etc/systemd/system/app.service; ps -o args= -C sleep")).toBe(
      "ExecStart=/bin/sleep 1000\n/bin/sleep 1000",
    );
  });

  test.each(["direct", "nixos-rebuild"])(
    "when a dry activation or a hung switch is cancelled (%s)",
    async (activation) => {
      const listener = { activation };
      await using site = await Site.start({ listener });
      const gate = site.gate();
      await site.commit({ listener, dryActivate: gate.script });
      const plan = site.spawn(["plan", "deploy.test.web1"]);
      await gate.reached();
      expect((await cancel(site)).status).toBe("completed");
      await plan.exited;

      // The new listener is up by the time the switch hangs, so the rollback restarts it again.
      const hangs = simpleService("/bin/sleep infinity", { Type: "oneshot" });
      await site.commit({ listener: { ...listener, role: "web" }, units: { "hangs.service": hangs } });
      const result = site.deploy();
      await site.connected(2);
      await until(async () => (await site.web1.sh("systemctl is-active hangs || true")) === "activating");
      expect(await cancel(site, "--force")).toMatchObject({ status: "completed", rolled_back: true });
      expect(await result).toMatchObject({ error: "cancelled", rolled_back: true });
      expect(await site.web1.sh(`${NOTES}; systemctl is-active hangs || true`)).toBe("firstfirstfirstinactive");
      await site.commit({ listener });
      expect((await site.deploy()).status).toBe("completed");
    },
  );

  test("when a commit brings a wrong trusted key, and not when it only renames the host", async () => {
    await using site = await Site.start();
    await site.commit({ listener: { trustedKeys: { other: site.nats.publicKeys.get("mcp") } } });
    expect(await site.deploy()).toMatchObject({ error: "locked_out", rolled_back: true });
    await site.commit({ listener: { hostname: "web2" } });
    expect(await site.deploy()).toMatchObject({ status: "completed", renamed_to: "web2" });
  });
});

describeUnless(CANNOT_BOOT || NO_RELEASE, "a systemd host that is being downgraded", () => {
  test("heals itself when its job is killed, though the old listener has given the job up", async () => {
    const release = await buildRelease();
    await using site = await Site.start();
    copyFileSync(`${release}/dist/hd-listener`, `/proc/${site.web1.pid}/root/root/hd-listener`);
    await site.web1.sh("mkdir -p /opt/old/bin; mv /root/hd-listener /opt/old/bin/");
    const gate = site.gate();
    await site.commit({ listener: { package: "/opt/old", healthCommands: [gate.script] } });
    const result = site.deploy();
    await gate.reached();
    await site.web1.sh("systemctl kill --signal=SIGKILL 'homelab-deploy-job-*'");
    expect((await result).error).toBe("interrupted");
    await until(async () => (await site.web1.sh(NOTES)) === "firstfirstfirst");
  });
});
