import { afterAll, beforeAll, expect, test } from "bun:test";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { BUILDER, CACHE_PORT, COPY_DIR, HubBuilder } from "./builder-site.ts";
import { CANNOT_BOOT, HUB, LISTENER, Site, type SiteChange } from "./site.ts";

/** More than the network's buffers hold. */
const PAYLOAD = "mkdir -p $out; head -c 24000000 /dev/urandom > $out/payload";
const START_MS = 180_000;

// One site for all, in this order, because each boot takes seconds.
describeUnless(CANNOT_BOOT, "a builder under real systemd, and a host with a store of its own", () => {
  let site: Site;
  let builder: HubBuilder;

  const commit = (change: SiteChange) =>
    site.commit({ listener: { builderKeys: [site.nats.publicKeys.get("builder")] }, ...change });
  const state = () =>
    site.web1.sh(`
      readlink -f /run/current-system /nix/var/nix/profiles/system*
      nix --extra-experimental-features nix-command path-info --all | grep nixos-system | sort
    `);

  async function failsAndChangesNothing(error: string, said: string, deploy = () => site.deploy()) {
    const before = await state();
    expect(await deploy()).toMatchObject({ error, message: expect.stringContaining(said) });
    expect(await state()).toBe(before);
  }

  beforeAll(async () => {
    site = await Site.start();
    builder = new HubBuilder(site);
    await builder.install();
    await builder.start();
    // A store whose size a test can change.
    await site.web1.sh(
      "cp -a /nix/store /nix/copy; mount -t tmpfs -o mode=755 tmpfs /nix/store; cp -a /nix/copy/. /nix/store",
    );
  }, START_MS);
  afterAll(() => site?.[Symbol.asyncDispose]());

  test("a deploy moves the host to the builder, which has no privilege, and the next one is only downloaded", async () => {
    await commit({ note: "trusts the builder" });
    expect((await site.deploy()).status).toBe("completed");
    await commit({ note: "downloaded", build: "mkdir -p $out; head -c 9999 /dev/urandom > $out/random" });
    const { status, system, message } = await site.deploy();
    expect([status, await site.running()], message).toEqual(["completed", "downloaded"]);
    // Equal random bytes cannot have been built twice, and a host that evaluates has the derivation.
    expect(await site.web1.sh(`cksum ${system}/random`)).toBe(await site.hub.sh(`cksum ${system}/random`));
    const derivation = await site.hub.sh(`nix-store --query --deriver ${system}`);
    expect(await site.web1.sh("ls -d /nix/store/*")).not.toContain(derivation);

    const process = await site.hub.sh(`cat /proc/$(systemctl show --value -p MainPID ${BUILDER})/status`);
    expect(process).toMatch(/^Uid:\s[1-9][\s\S]*^CapBnd:\s0+\n[\s\S]*^NoNewPrivs:\s1\n^Seccomp:\s2/m);
    await site.hub.sh(`systemd-analyze security --threshold=16 ${BUILDER}`);
    const daemon = await site.hub.sh("journalctl -o cat -u nix-daemon");
    expect(daemon).toMatch(new RegExp(`accepted connection .* user ${BUILDER}$`, "m"));
    expect(daemon).not.toContain("(trusted)");
    await site.hub.sh(`nix-store --gc; test -e ${system}`);
  });

  test("a commit that the builder's allowRefs forbids is refused", async () => {
    await commit({ note: "unmerged", branch: "feature" });
    await failsAndChangesNothing("ref_not_allowed", "On the builder", () => site.deploy("--branch", "feature"));
  });

  test("a host that asks for another's system is refused", async () => {
    await commit({ note: "large", build: PAYLOAD, hosts: { ns1: {} } });
    const restart = async (script: string) => {
      const connections = (await site.journal()).split("event=connected").length;
      await site.web1.sh(`${script}; systemctl restart ${LISTENER}`);
      await site.connected(connections);
    };
    await restart("systemctl set-environment HOMELAB_DEPLOY_FLAKE_ATTRIBUTE=ns1");
    await failsAndChangesNothing("unauthorized", "ns1 is another host's").finally(() =>
      restart("systemctl unset-environment HOMELAB_DEPLOY_FLAKE_ATTRIBUTE"),
    );
    expect(await site.hub.sh("ls /nix/store")).not.toMatch(/-nixos-system-ns1$/m);
  });

  test("a receipt from another key is refused", async () => {
    await builder.start({ nkeyFile: "/etc/secrets/stranger" });
    await failsAndChangesNothing("invalid_receipt", "which this host does not trust").finally(() => builder.start());
  });

  test("an altered NAR is refused", async () => {
    const system = `git://${HUB}/hosts.git?ref=master#nixosConfigurations.web1.config.system.build.toplevel`;
    const build = `nix --extra-experimental-features 'nix-command flakes' build --no-link '${system}'`;
    const payload = await site.hub.sh(`${build}; ls /nix/store/*-nixos-system-web1/payload`);
    await site.hub.sh(`cp ${payload} /root/payload; printf altered | dd of=${payload} conv=notrunc`);
    await failsAndChangesNothing("download_failed", "a path is not what was signed").finally(() =>
      site.hub.sh(`cat /root/payload > ${payload}`),
    );
  });

  test("a cache that goes in mid-download is named", async () => {
    // The link stalls after 2 MB, until the builder has gone.
    await site.web1.sh(`
      nft add table ip stall
      nft add chain ip stall input '{ type filter hook input priority 0; }'
      nft add rule ip stall input tcp sport ${CACHE_PORT} quota over 2 mbytes counter drop
    `);
    await failsAndChangesNothing("download_failed", "the cache cannot be reached, or broke off", async () => {
      const result = site.deploy();
      await until(async () => /counter packets [1-9]/.test(await site.web1.sh("nft list table ip stall")));
      await site.hub.sh(`systemctl kill --signal KILL ${BUILDER}; systemctl stop ${BUILDER}`);
      await site.web1.sh("nft delete table ip stall");
      return result;
    }).finally(() => builder.start());
  });

  test("a disk that fills in mid-download is named, and with room the same commit deploys", async () => {
    await site.web1.sh("mount -o remount,size=8m /nix/store");
    await failsAndChangesNothing("download_failed", "the host's disk is full").finally(() =>
      site.web1.sh("mount -o remount,size=64m /nix/store"),
    );
    expect([(await site.deploy()).status, await site.running()]).toEqual(["completed", "large"]);
  });

  test("with copyTo, the host downloads from a web server, whose user can read the files", async () => {
    await builder.start({ cacheAddress: null, copyTo: `file://${COPY_DIR}`, cacheUrl: await builder.serveCopies() });
    await commit({ note: "copied" });
    const { status, message } = await site.deploy();
    expect([status, await site.running()], message).toEqual(["completed", "copied"]);
    const asNobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups";
    await site.hub.sh(`${asNobody} cat ${COPY_DIR}/*.narinfo ${COPY_DIR}/nar/* > /dev/null`);
    await expect(site.hub.sh(`${asNobody} ls /var/lib/${BUILDER}`)).rejects.toThrow("Permission denied");
  });
});
