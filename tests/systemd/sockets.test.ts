import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { renderService, simpleService } from "./unit-file.ts";

const socket = (port, more = "") => `[Socket]\nListenStream=127.0.0.1:${port}\n${more}\n`;
const onDemand = renderService({ serviceConfig: { ExecStart: "/bin/sleep infinity" } });
const sockets = (port) => ({
  "idle.socket": socket(port),
  "idle.service": onDemand,
  "each.socket": socket(port + 1, "Accept=yes"),
  "each@.service": onDemand,
});
const connect = (port) => `bash -c ': > /dev/tcp/127.0.0.1/${port}'`;
const ports = async (site) => (await site.web1.sh("ss -Hltn")).match(/(?<=127.0.0.1:)7\d+/g)?.sort() ?? [];

describeUnless(CANNOT_BOOT, "a socket whose address a commit changes", () => {
  test.each(["direct", "nixos-rebuild"])(
    "listens there, and at the old one after a rollback (%s)",
    async (activation) => {
      const listener = { activation, healthTimeout: 1 };
      await using site = await Site.start({ listener, units: sockets(7000) });
      await site.web1.sh(`systemctl start idle.socket each.socket; ${connect(7001)}`);
      await site.commit({ listener, units: sockets(7010) });
      expect((await site.deploy()).status).toBe("completed");
      expect(await ports(site)).toEqual(["7010", "7011"]);

      await site.commit({ listener, units: { ...sockets(7020), "broken.service": simpleService("/bin/false") } });
      expect((await site.deploy()).rolled_back).toBe(true);
      expect(await ports(site)).toEqual(["7010", "7011"]);

      const nowhere = socket(7030).replace("127.0.0.1", "192.0.2.1");
      await site.commit({ listener, units: { ...sockets(7010), "idle.socket": nowhere } });
      expect(await site.deploy()).toMatchObject({ rolled_back: true, message: expect.stringContaining("idle.socket") });
      expect(await ports(site)).toEqual(["7010", "7011"]);
    },
  );

  test("is there for a client that the same switch starts, and for the earlier one after a rollback", async () => {
    const listener = { healthTimeout: 1 };
    const withClient = (port) => ({
      ...sockets(port),
      "client.service": renderService({
        wantedBy: ["multi-user.target"],
        wants: ["each.socket"],
        after: ["each.socket"],
        // So that its one failure uses up its starts.
        unitConfig: { StartLimitBurst: 1, StartLimitIntervalSec: 600 },
        serviceConfig: { Type: "oneshot", RemainAfterExit: true, ExecStart: `/bin/${connect(port + 1)}` },
      }),
    });
    await using site = await Site.start({ listener, units: withClient(7000) });
    await site.commit({ listener, units: withClient(7010) });
    expect((await site.deploy()).status).toBe("completed");
    await site.commit({ listener, units: { ...withClient(7020), "broken.service": simpleService("/bin/false") } });
    expect((await site.deploy()).rolled_back).toBe(true);
    expect(await site.web1.sh("systemctl is-active client")).toBe("active");
  });

  test("fails the deploy if systemd refuses to restart it", async () => {
    await using site = await Site.start({ units: sockets(7000) });
    await site.web1.sh("systemctl start idle.socket each.socket");
    for (const setting of ["RefuseManualStop=yes", "Requires=missing.mount"]) {
      await site.commit({ units: { ...sockets(7010), "idle.socket": socket(7010, `[Unit]\n${setting}`) } });
      expect(await site.deploy()).toMatchObject({
        rolled_back: true,
        message: expect.stringMatching(/^idle.socket does not listen/),
      });
      expect(await ports(site)).toEqual(["7000", "7001"]);
    }
  });

  test("is named where a switch by hand has moved it, and nobody has restarted it", async () => {
    await using site = await Site.start({ units: sockets(7000) });
    await site.web1.sh("systemctl start idle.socket each.socket");
    await site.rebuildByHand("test", await site.commit({ units: sockets(7010) }));
    await site.web1.sh("systemctl restart each.socket");
    expect((await site.deploy()).warnings).toEqual(["idle.socket has changed its address, and needs a restart"]);
  });

  test("takes its running service along, unless that must not be restarted", async () => {
    await using site = await Site.start({ units: sockets(7000) });
    const pid = () => site.web1.sh("systemctl is-active --quiet idle; systemctl show -P MainPID idle");
    await site.web1.sh("systemctl start idle.socket each.socket idle.service");
    const first = await pid();
    await site.commit({ units: sockets(7010) });
    expect((await site.deploy()).warnings).toBeUndefined();
    expect(await ports(site)).toEqual(["7010", "7011"]);
    const second = await pid();
    expect(second).not.toBe(first);

    await site.commit({
      units: { ...sockets(7020), "idle.service.d/keep.conf": "[Service]\nX-RestartIfChanged=false" },
    });
    expect(await site.deploy()).toMatchObject({
      status: "completed",
      warnings: ["idle.socket has changed its address, and needs a restart together with idle.service"],
    });
    expect(await pid()).toBe(second);
  });
});
