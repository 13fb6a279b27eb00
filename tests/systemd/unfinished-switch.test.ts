import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { isRunning } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

const NOTES = "cat /run/current-system/note /nix/var/nix/profiles/system/note /boot-default/note";
const STOP = "systemctl stop nixos-rebuild-switch-to-configuration";

describeUnless(CANNOT_BOOT, "systemd-run exits with 0, and yet a switch is no success", () => {
  test.each(["direct", "nixos-rebuild"])("where it is stopped while it starts the units (%s)", async (activation) => {
    const listener = { activation };
    await using site = await Site.start({ listener });
    const gate = site.gate();
    const waits = simpleService("/bin/sh /run/current-system/wait", { Type: "oneshot" });
    await site.commit({ listener, units: { "waits.service": waits }, files: { wait: gate.script } });
    const result = site.deploy();
    await gate.reached();
    await site.web1.sh(STOP);
    gate.open();
    expect(await result).toMatchObject({ status: "failed", rolled_back: true });
    expect(await site.web1.sh(NOTES)).toBe("firstfirstfirst");
  });

  test("where it is stopped while it installs the bootloader", async () => {
    await using site = await Site.start();
    const gate = site.gate();
    await site.commit({ bootloader: gate.script });
    const result = site.deploy();
    await gate.reached();
    await site.web1.sh(STOP);
    expect(await result).toMatchObject({ rolled_back: true, message: expect.stringContaining("SIGTERM") });
    expect(await site.web1.sh(NOTES)).toBe("firstfirstfirst");
  });

  test("where nixos-rebuild's is stopped in the bootloader, and the links are right all the same", async () => {
    const listener = { activation: "nixos-rebuild" };
    await using site = await Site.start({ listener });
    const stopIn = async (gate, ...args) => {
      const result = site.deploy(...args);
      await gate.reached();
      await site.web1.sh(STOP);
      gate.open();
      return result;
    };
    const [first, second] = [site.gate(), site.gate()];
    await site.commit({ note: "tested", listener, bootloader: first.script });
    await site.deploy("--action", "test");
    expect(await stopIn(first)).toMatchObject({ error: "not_activated" });
    expect(await site.web1.sh(NOTES)).toBe("testedfirstfirst");

    await site.commit({ note: "next", listener, bootloader: second.script });
    expect((await stopIn(second, "--action", "boot")).status).toBe("completed");
    expect(await site.web1.sh(NOTES)).toBe("testednextnext");
  });

  test.each(["direct", "nixos-rebuild"])(
    "where a shutdown ends it, and the change stays open for the next boot (%s)",
    async (activation) => {
      const listener = { activation };
      await using site = await Site.start({ listener });
      const gate = site.gate();
      await site.commit({ listener, bootloader: gate.script });
      site.spawn(["deploy.test.web1", "--action", "boot"]);
      await gate.reached();
      // This unit keeps the job alive for a while after its switch has gone.
      await site.web1.sh(`
      job=$(ls /run/systemd/transient | grep homelab-deploy-job)
      systemd-run --quiet --remain-after-exit -p After=$job -p 'ExecStop=/bin/sleep 3' /bin/true
      systemctl start --no-block --job-mode=replace-irreversibly poweroff.target
    `);
      await until(() => !isRunning(site.web1.pid), "the shutdown");
      const journal = readFileSync(site.path("containers/web1/upper/var/lib/homelab-deploy/journal.jsonl"), "utf8");
      expect([journal.includes('"begin"'), journal.includes('"finish"')]).toEqual([true, false]);
    },
  );

  test.each(["direct", "nixos-rebuild"])("where D-Bus restarts, and a unit fails later (%s)", async (activation) => {
    const listener = { activation, healthTimeout: 1 };
    await using site = await Site.start({ listener });
    const script = "/bin/sh -c 'systemctl restart dbus; sleep 4; exit 1'";
    const late = simpleService(script, { Type: "oneshot" });
    await site.commit({ listener, units: { "late.service": late } });
    expect(await site.deploy("--action", "test")).toMatchObject({ status: "failed", rolled_back: true });
    expect(await site.web1.sh(NOTES)).toBe("firstfirstfirst");
  });
});
