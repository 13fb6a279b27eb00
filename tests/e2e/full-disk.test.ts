import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { describeUnless } from "../lab/skip.ts";
import { SmallDisk } from "../lab/small-disk.ts";

describeUnless(process.getuid() !== 0 && "mounting a small disk needs root", "a full state directory", () => {
  test("refuses a deploy plainly, loses no history, and lets a running job tell the truth", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, gate] = [lab.hosts.web1, lab.gate()];
    const disk = await SmallDisk.mount(lab, host.stateDir);
    host.options.prefix = disk.prefix;
    await host.start();
    await lab.repo.commit({ note: "new", activate: gate.script });
    const result = lab.deploy("web1");
    await gate.reached();
    await disk.fill();
    gate.open();
    expect(await result).toMatchObject({ status: "completed", system: host.running });

    await disk.fill();
    await host.restart();
    await lab.repo.commit({ note: "newer" });
    expect(await lab.deploy("web1")).toMatchObject({
      status: "rejected",
      message: expect.stringContaining("Free some disk space"),
    });
    expect((await lab.cli(["history", "--json"])).json.hosts[0].jobs).toMatchObject([{ status: "completed" }]);
    await disk.free();
    expect((await lab.deploy("web1")).status).toBe("completed");
    expect(host.notes.running).toBe("newer");
  });
});
