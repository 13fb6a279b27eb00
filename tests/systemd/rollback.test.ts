import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

const listener = { healthTimeout: 3, confirmTimeout: 5 };
const APP = { "app.service": simpleService("/bin/sleep infinity") };
const whileActive = (start, stop) => simpleService(start, { Type: "oneshot", RemainAfterExit: true, ExecStop: stop });

describeUnless(CANNOT_BOOT, "a systemd host comes back by itself, and the client learns why,", () => {
  const firewall = `/bin/sh -c 'nft add table inet t; nft "add chain inet t c { type filter hook output priority 0; }"; nft "add rule inet t c tcp dport 4222 tcp flags == syn drop"'`;
  const cases = [
    [
      "breaks a service",
      { units: { "app.service": simpleService("/bin/false", { Type: "oneshot" }) } },
      "build_failed",
      "units failed: app.service",
    ],
    [
      "makes a service crash again and again",
      { units: { "app.service": simpleService("/bin/sh -c 'sleep 0.6; exit 1'", { Restart: "always" }) } },
      "health_check_failed",
      "app.service: ",
    ],
    [
      "blocks new connections and leaves the old one up",
      { units: { ...APP, "firewall.service": whileActive(firewall, "/usr/sbin/nft delete table inet t") } },
      "connection_lost",
      "no answer",
    ],
    [
      "takes the network down",
      {
        units: {
          ...APP,
          "down.service": whileActive("/usr/sbin/ip link set eth0 down", "/usr/sbin/ip link set eth0 up"),
        },
      },
      "connection_lost",
      "Cannot reach NATS",
    ],
    [
      "gives the listener a bad key",
      { listener: { ...listener, nkeyFile: "/etc/os-release" } },
      "connection_lost",
      "holds no NKey",
    ],
    ["removes the listener", { listener: null }, "connection_lost", "No listener is running"],
  ];
  test.each(cases)("after a commit that %s", async (_, change, error, words) => {
    await using site = await Site.start({ listener, units: APP });
    await site.commit({ note: "bad", listener, units: APP, ...change });
    // Shorter than the outage, which the client sits out because the host may be rolling back.
    const result = await site.deploy("--silence-timeout", "4");
    expect(result).toMatchObject({
      status: "failed",
      error,
      rolled_back: true,
      generation: 1,
      message: expect.stringContaining(words),
    });
    expect(
      await site.web1.sh("cat /run/current-system/note /nix/var/nix/profiles/system/note /boot-default/note"),
    ).toBe("firstfirstfirst");
    expect(await site.web1.sh("systemctl is-active app; ls /nix/var/nix/profiles | grep -c link")).toBe("active\n1");
    await site.commit({ note: "mended", listener, units: APP });
    expect((await site.deploy()).status).toBe("completed");
  });
});

describeUnless(CANNOT_BOOT, "health checks under systemd", () => {
  test("a commit that adds or removes a service with its check is judged by its own checks", async () => {
    await using site = await Site.start({ listener });
    const checked = { ...listener, healthUnits: ["app"], healthCommands: ["systemctl is-active app.service"] };
    const outcomes = [];
    for (const change of [
      { listener: checked },
      { listener: checked, units: APP },
      { listener: checked },
      { listener },
    ]) {
      await site.commit(change);
      outcomes.push((await site.deploy()).error);
    }
    expect(outcomes).toEqual(["health_check_failed", null, "health_check_failed", null]);
  });

  test.each(["ng", "bash"])("a unit that had failed before is only a warning (%s)", async (flavour) => {
    const broken = simpleService("/bin/false", { Type: "oneshot" });
    const options = { ...listener, activation: "nixos-rebuild", environment: { LAB_REBUILD_FLAVOUR: flavour } };
    await using site = await Site.start({ listener: options, units: { "backup.service": broken } });
    await site.commit({ note: "fine", listener: options, units: { "backup.service": broken } });
    expect(await site.deploy()).toMatchObject({
      status: "completed",
      warnings: ["backup.service: had failed before, and still fails"],
    });
    expect((await site.spawn(["health"]).exited).code).toBe(0);
    expect((await site.spawn(["doctor", "--json"]).exited).json.findings).toContainEqual(
      expect.objectContaining({ topic: "repository", level: "ok" }),
    );

    await site.commit({ listener: options, units: { "backup.service": broken, "other.service": broken } });
    expect(await site.deploy()).toMatchObject({ status: "failed", rolled_back: true });
    expect(await site.running()).toBe("fine");
  });
});
