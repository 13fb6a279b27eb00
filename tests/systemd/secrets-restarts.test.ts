import { expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { adminOf, PATH, systemWith, unit } from "./secrets-site.ts";
import { CANNOT_BOOT, Site } from "./site.ts";

const CHECKS_VALUE = `grep -qv bad ${PATH}; exec sleep 600`;
const STALE = expect.stringContaining("an earlier value of db");

describeUnless(CANNOT_BOOT, "the units of a secret", () => {
  test("are due for a restart when an activation puts back a file that they may not have read", async () => {
    await using site = await Site.start();
    const { ask, push } = adminOf(site);
    const units = { "reader.service": unit(`cat ${PATH} > /run/read || true; exec sleep 600`) };
    const isMendedBy = async (value) => {
      expect((await push(value)).message).toBe("Restarted reader.service");
      expect(await site.web1.sh("cat /run/read")).toBe(value);
    };
    await push("old");
    await site.commit(await systemWith(site, "with", { db: { path: PATH, restartUnits: ["reader"] } }, units));
    expect((await site.deploy()).warnings ?? []).toEqual([]);

    await site.web1.sh(`rm ${PATH}; systemctl restart reader`);
    // The second one changes nothing.
    for (let times = 0; times < 2; times++) expect((await site.deploy()).warnings).toContainEqual(STALE);
    await isMendedBy("old");

    await site.commit(await systemWith(site, "without", {}, units));
    await site.deploy();
    await push("new");
    expect((await ask("rollback", "web1")).warnings).toContainEqual(STALE);
    await isMendedBy("new");

    // A restart that is due when the secret is dropped waits for the rollback.
    await site.web1.sh(`rm ${PATH}; systemctl restart homelab-deploy-secrets`);
    await site.deploy();
    expect((await push("new")).message).toBe("1 secret unchanged");
    expect((await ask("rollback", "web1")).warnings).toContainEqual(STALE);
  });

  test("are restarted where they have failed behind a socket or in a target, and named where a push leaves them failed", async () => {
    await using site = await Site.start();
    const { web1 } = site;
    const { push } = adminOf(site);
    const units = {
      "api.socket": "[Socket]\nListenStream=/run/api.sock\n",
      "api.service": unit(CHECKS_VALUE, { wantedBy: [] }),
      "group.target": "[Unit]\nWants=part.service\n",
      "part.service": unit(CHECKS_VALUE, { wantedBy: [], PartOf: "group.target" }),
      "other.service": unit("exec sleep 600", { wantedBy: [] }),
    };
    const crash = async (name) => {
      await web1.sh(`systemctl start ${name}; systemctl kill --signal=KILL ${name}`);
      await until(async () => (await web1.sh(`systemctl is-failed ${name} || true`)) === "failed");
    };
    await push("good");
    const restartUnits = ["api.socket", "group.target"];
    await site.commit(await systemWith(site, "kinds", { db: { path: PATH, restartUnits } }, units));
    await site.deploy();
    await web1.sh("systemctl start api.socket group.target");
    for (const name of ["api", "part", "other"]) await crash(name);

    const unchanged = await push("good");
    expect([unchanged.message, unchanged.warnings]).toEqual([
      "1 secret unchanged",
      ["api", "part"].map((name) => expect.stringContaining(`${name}.service has failed, and was not restarted`)),
    ]);
    expect((await push("bad")).message).toMatch(/^(?=.*api.service has failed)(?=.*part.service has failed)/s);
    expect(await push("mended")).toMatchObject({
      status: "completed",
      warnings: ["other.service: had failed before, and still fails"],
    });
    expect(await web1.sh("systemctl is-active api part")).toBe("active\nactive");
  });
});
