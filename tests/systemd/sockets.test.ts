import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { renderService, simpleService } from "./unit-file.ts";

const socket = (port, more = "") =>
  `[Socket]\nListenStream=127.0.0.1:${port}\n${more}\n[Install]\nWantedBy=sockets.target\n`;
const onDemand = renderService({ serviceConfig: { ExecStart: "/bin/sleep infinity" } });
const sockets = (port) => ({
  "idle.socket": socket(port),
  "idle.service": onDemand,
  "each.socket": socket(port + 1, "Accept=yes"),
  "each@.service": onDemand,
});
const ports = async (site) => (await site.web1.sh("ss -Hltn")).match(/(?<=127.0.0.1:)7\d+/g)?.sort() ?? [];

describeUnless(CANNOT_BOOT, "a socket whose address a commit changes", () => {
  test.each(["direct", "nixos-rebuild"])(
    "listens there, and at the old one after a rollback (%s)",
    async (activation) => {
      const listener = { activation, healthTimeout: 1 };
      await using site = await Site.start({ listener, units: sockets(7000) });
      await site.web1.sh("systemctl start idle.socket each.socket; bash -c ': > /dev/tcp/127.0.0.1/7001'");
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

  test("is named where its running service would have to be restarted", async () => {
    await using site = await Site.start({ units: sockets(7000) });
    const pid = await site.web1.sh("systemctl start idle.socket idle.service; systemctl show -P MainPID idle");
    await site.commit({ units: sockets(7010) });
    expect(await site.deploy()).toMatchObject({
      status: "completed",
      warnings: ["idle.socket has a new address, and opens it only when it is restarted with idle.service"],
    });
    expect(await site.web1.sh("systemctl show -P MainPID idle")).toBe(pid);
  });
});
