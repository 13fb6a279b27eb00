import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";
import { readProc, run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { SmallDisk } from "../lab/small-disk.ts";
import { until } from "../lab/wait.ts";

/** A new host's file is so small that it fits into the page that the switch's output leaves. */
const LONG_PAST = {
  version: 1,
  builds: Array.from({ length: 90 }, (_, n) => ({ recipe: "", commit: `${n}`.padEnd(40, "f"), system: "/gone" })),
  origins: [],
  excusedUnits: [],
  unsettled: { running: false, profile: false },
};

async function commitsOf(lab) {
  const { state } = await (await lab.peer()).ask("deploy.test.web1", { action: "status" });
  return [state.commit, state.boot_commit];
}

describeUnless(process.getuid() !== 0 && "mounting a small disk needs root", "a full state directory", () => {
  test("refuses a deploy plainly, loses no history, and lets a running job tell the truth", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const [host, gate] = [lab.hosts.web1, lab.gate()];
    const disk = await SmallDisk.mount(lab, host.stateDir);
    host.options.prefix = disk.prefix;
    await run([...disk.prefix, "tee", `${host.stateDir}/host.json`], { input: JSON.stringify(LONG_PAST) });
    await host.start();
    const commit = await lab.repo.commit({ note: "new", activate: gate.script });
    const result = lab.deploy("web1");
    await gate.reached();
    await disk.fill();
    gate.open();
    expect(await result).toMatchObject({ status: "completed", system: host.running });
    expect(await commitsOf(lab)).toEqual([commit, commit]);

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

  test("does not keep a deploy that changes nothing from noting its commit", async () => {
    await using lab = await Lab.start({ web1: { stopped: true } });
    const host = lab.hosts.web1;
    const disk = await SmallDisk.mount(lab, host.stateDir);
    host.options.prefix = disk.prefix;
    await host.start();
    await lab.repo.commit({ note: "same" });
    await lab.deploy("web1");
    const commit = await lab.repo.commit({ note: "same" });
    expect((await lab.cli(["build", "web1"])).code).toBe(0);

    lab.repo.daemon.child.kill("SIGSTOP");
    const result = lab.deploy("web1");
    await until(() => lab.processes.some((pid) => readProc(pid, "cmdline").includes("ls-remote\0--symref")));
    await disk.fill();
    lab.repo.daemon.child.kill("SIGCONT");
    expect((await result).message).toContain("nothing to change");
    expect(await commitsOf(lab)).toEqual([commit, commit]);
  });
});
