import { expect, test } from "bun:test";
import { NEWER_VERSION } from "../lab/newer-nix.ts";
import { revisionsOfEveryKind } from "../lab/revisions.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, LISTENER, natsUnit, Site } from "./site.ts";
import { simpleService } from "./unit-file.ts";

const mainPid = (site, unit = LISTENER) => site.web1.sh(`systemctl show --value -p MainPID ${unit}`);

describeUnless(CANNOT_BOOT, "the listener's unit under real systemd", () => {
  test("a job runs unconfined in a unit of its own, with the environment of a listener that is confined", async () => {
    const odd = `a b %h %% $HOME \${X} <tier> "q" \\ ;`;
    const listener = { labels: { odd }, environment: { ODD: odd } };
    await using site = await Site.start({ listener });
    const gate = site.gate();
    await site.commit({ note: "new", listener, build: gate.script });
    const result = site.deploy();
    await gate.reached();

    const [job, own] = [await mainPid(site, "'homelab-deploy-job-*'"), await mainPid(site)];
    const confinement = (pid) =>
      site.web1.sh(`grep NoNewPrivs /proc/${pid}/status; nsenter -t ${pid} -m touch /etc/probe 2>&1 || true`);
    expect(await confinement(own)).toMatch(/NoNewPrivs:\s1\n.*Read-only file system/);
    expect(await confinement(job)).toMatch(/^NoNewPrivs:\s0$/);
    expect(await site.web1.sh(`grep CapEff /proc/${own}/status`)).toEndWith("0000000000000004");
    expect((await site.web1.sh("cat /proc/$(pgrep -ox nix)/environ")).split("\0")).toContain(`ODD=${odd}`);
    expect(await site.web1.sh("systemctl show 'homelab-deploy-job-*'")).not.toContain("ODD");

    gate.open();
    expect(await result).toMatchObject({ status: "completed", generation: 2 });
    expect(await site.running()).toBe("new");
    expect((await site.spawn(["hosts", "--json"]).exited).json.hosts[0].labels).toEqual({ odd });

    await site.deploy("--branch", "nowhere");
    expect(await site.journal("-o cat -p err")).toMatch(
      /^time=\S+ level=error event=finished .*invalid_revision[^\n]*$/,
    );
  });

  test("a deploy that restarts the listener, replaces its binary or restarts NATS gets one final result", async () => {
    await using site = await Site.start({ natsOnWeb1: true });
    await site.web1.sh("mkdir -p /opt/hd-next/bin; cp /opt/hd/bin/hd-listener /opt/hd-next/bin/");
    const next = { package: "/opt/hd-next" };
    const changes = [
      [LISTENER, { note: "restarted", listener: { role: "web" } }],
      [LISTENER, { note: "replaced", listener: next, activate: "umount -l /opt/hd/bin" }],
      ["nats.service", { note: "NATS restarted", listener: next, units: { "nats.service": natsUnit("--name next") } }],
    ];
    for (const [unit, change] of changes) {
      const [before, commit] = [await mainPid(site, unit), await site.commit(change)];
      const done = await site.spawn(["deploy.test.all", "--json"]).exited;
      expect(done.json).toMatchObject({ ok: true, hosts: [{ status: "completed", commit }], missing: [] });
      expect(await site.running()).toBe(change.note);
      expect(await mainPid(site, unit)).not.toBe(before);
    }
    expect(await site.web1.sh(`readlink /proc/${await mainPid(site)}/exe`)).toBe("/opt/hd-next/bin/hd-listener");
    expect((await site.journal()).match(/event=finished/g)).toHaveLength(3);
  });

  test("a job that ends while the listener is stopped is reported afterwards, and a killed one too", async () => {
    await using site = await Site.start();
    const [finishing, dying] = [site.gate(), site.gate()];
    await site.commit({ note: "unwatched", bootloader: finishing.script });
    const result = site.deploy("--action", "boot");
    await finishing.reached();
    await site.web1.sh(`systemctl stop ${LISTENER}`);
    finishing.open();
    await until(async () => (await site.web1.sh("systemctl list-units --no-legend 'homelab-deploy-job-*'")) === "");
    expect(await site.journal()).not.toContain("event=finished");
    await site.web1.sh(`systemctl start ${LISTENER}`);
    expect(await result).toMatchObject({ status: "completed", generation: 2 });

    await site.commit({ build: dying.script });
    const killed = site.deploy();
    await dying.reached();
    await site.web1.sh(`kill -KILL ${await mainPid(site, "'homelab-deploy-job-*'")}`);
    expect(await killed).toMatchObject({ status: "failed", error: "interrupted" });
  });

  test("every kind of revision resolves on the newer Nix", async () => {
    await using site = await Site.start();
    expect(await site.web1.sh("nix --version")).toMatch(NEWER_VERSION);
    for (const { revision, commit, note } of await revisionsOfEveryKind(site.repo)) {
      expect({ revision, ...(await site.deploy("--branch", revision, "--action", "boot")) }).toMatchObject({
        revision,
        status: "completed",
        commit,
      });
      expect(await site.web1.sh("cat /nix/var/nix/profiles/system/note")).toBe(note);
    }
  });

  test("a key may come from another unit, late, for another owner, and be rotated without a restart", async () => {
    const fetcher = simpleService("/bin/sh -c 'sleep 0.5; touch /run/fetched'", {
      Type: "oneshot",
      RemainAfterExit: true,
    }).replace(/WantedBy.*/, "");
    await using site = await Site.start({
      listener: { nkeyFile: "/run/secrets/nkey", after: ["key.service"] },
      units: { "key.service": fetcher },
    });
    await site.web1.sh("test -e /run/fetched");
    const pid = await mainPid(site);

    // As sops-nix does: a new directory on a file system of its own, and a link to it.
    const place = async (user, generation) => {
      const dir = `/run/secrets.d/${generation}`;
      const script = `mkdir -p ${dir}; mount -t tmpfs tmpfs ${dir}; cat > ${dir}/nkey; chown nobody ${dir}/nkey; chmod 400 ${dir}/nkey; ln -sfn ${dir} /run/secrets`;
      await site.web1.sh(script, await Bun.file(site.nats.key(user)).text());
    };
    await place("listener", 1);
    await site.connected();

    site.nats.removeUser("listener");
    site.nats.addUser("rotated", { publish: ["deploy.responses.>"], subscribe: ["deploy.>"] });
    await place("rotated", 2);
    await site.hub.sh("cat > /etc/nats.conf; systemctl kill -s HUP nats", site.nats.authorization());
    await site.connected(2);
    expect((await site.deploy()).status).toBe("completed");
    expect(await mainPid(site)).toBe(pid);
  });
});
