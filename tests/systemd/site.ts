import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { Gate } from "../lab/gate.ts";
import { REBUILD } from "../lab/host.ts";
import { NatsServer } from "../lab/nats.ts";
import { evalNix, toNix } from "../lab/nix.ts";
import { binary, type Env, Process, REPOSITORY, run } from "../lab/processes.ts";
import { type Change, Repository } from "../lab/repository.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { until } from "../lab/wait.ts";
import { Container } from "./container.ts";
import { renderService, simpleService } from "./unit-file.ts";

export const CANNOT_BOOT =
  (process.getuid() !== 0 && "systemd-nspawn needs root") ||
  (!process.env.TEST_HOST_IMAGE &&
    "TEST_HOST_IMAGE is not set, which `npm test` does as root on Debian, outside `nix develop`");

export const LISTENER = "homelab-deploy-listener.service";
export const HUB = "10.77.0.1";
const WEB1 = "10.77.0.2";
export const NIX_CONF =
  "sandbox = false\nsubstituters =\nbuild-users-group =\nfsync-metadata = false\nflake-registry =\n";
const FLAKES = "experimental-features = nix-command flakes";

export interface SiteChange extends Change {
  /** Options of the listener's module, or null to remove the listener. */
  listener?: Record<string, unknown> | null;
  units?: Record<string, string>;
}

/**
 * Two systemd hosts joined by one link that exists only between their network namespaces.
 * web1 runs the listener's unit. hub runs NATS and git, unless web1 runs its own NATS, and the clients use its network.
 */
export class Site extends Sandbox {
  readonly hub = new Container(this, "hub");
  readonly web1 = new Container(this, "web1");
  /** Only its keys and users: the server runs in a container. */
  readonly nats = new NatsServer(this.path("nats"), 4222, this.env);
  readonly repo = new Repository(this.path("git"), 9418, this.env, ["web1"], "/usr/bin");
  /** The directories of this machine that web1 can read, by their path there. */
  protected readonly mounts: Record<string, string> = { "/opt/nixos/bin": dirname(REBUILD) };
  private natsOnWeb1 = false;
  private gates = 0;

  static async start({ natsOnWeb1 = false, ...first }: SiteChange & { natsOnWeb1?: boolean } = {}) {
    const site = new this();
    site.natsOnWeb1 = natsOnWeb1;
    try {
      await site.boot(first);
      return site;
    } catch (error) {
      await site[Symbol.asyncDispose]();
      throw error;
    }
  }

  get natsUrl() {
    return this.natsOnWeb1 ? WEB1 : HUB;
  }

  /** Commits a system whose listener unit is the one that the Nix code generates. */
  async commit({ listener = {}, units = {}, files = {}, ...change }: SiteChange = {}) {
    const all = {
      ...(listener && { [LISTENER]: await this.listenerUnit(listener) }),
      ...(this.natsOnWeb1 && { "nats.service": natsUnit() }),
      ...units,
    };
    const unitFiles = Object.entries(all).map(([name, text]) => [`etc/systemd/system/${name}`, text]);
    return this.repo.commit({ ...change, files: { ...Object.fromEntries(unitFiles), ...files } });
  }

  spawn(args: string[], more: Env = {}) {
    const connection = {
      NATS_URL: this.natsUrl,
      NKEY_FILE: this.nats.key("admin"),
      CONNECT_TIMEOUT: "20s",
      DISCOVER_TIMEOUT: "5s",
    };
    const env = {
      ...this.env,
      ...Object.fromEntries(Object.entries(connection).map(([name, value]) => [`HOMELAB_DEPLOY_${name}`, value])),
      ...more,
    };
    return new Process([...this.hub.inNetwork, binary("hd-deploy"), ...args], { env });
  }

  async deploy(...args: string[]) {
    const done = await this.spawn(["deploy.test.web1", "--json", ...args]).exited;
    if (done.json.hosts.length !== 1) throw new Error(`Expected one result:\n${done.output}\n${await this.journal()}`);
    return done.json.hosts[0];
  }

  /** Runs nixos-rebuild on web1 for a commit of master, as an admin at its console would, and returns all it prints. */
  rebuildByHand(args: string, commit: string) {
    const flake = `git://${HUB}/hosts.git?ref=refs/heads/master&rev=${commit}#web1`;
    return this.web1.sh(`
      export HOMELAB_DEPLOY_SYSTEM_ROOT=/ NIX_CONFIG='${FLAKES}'
      /opt/nixos/bin/nixos-rebuild ${args} --flake '${flake}' 2>&1
    `);
  }

  /** A gate for web1's scripts, with its other side here. */
  gate() {
    return new Gate(`/run/gate-${++this.gates}`, `/proc/${this.web1.pid}/root`);
  }

  running() {
    return this.web1.sh("cat /run/current-system/note");
  }

  journal(flags = "-o cat") {
    return this.web1.sh(`journalctl --no-pager ${flags} -u ${LISTENER}`);
  }

  /** Waits until the listener has connected for the nth time since the boot. */
  async connected(nth = 1) {
    let journal = "";
    await until(
      async () => {
        journal = await this.journal();
        await Bun.sleep(100);
        return journal.split("event=connected").length > nth;
      },
      () => `a connection in:\n${journal}`,
    );
  }

  override async [Symbol.asyncDispose]() {
    await Promise.all([this.hub.stop(), this.web1.stop()]);
    await super[Symbol.asyncDispose]();
  }

  /** Gives the booted web1 its first system, which may have units that fail. */
  protected async install(first: SiteChange) {
    const commit = await this.commit({ note: "first", ...first });
    await this.web1.sh("mkdir -p /nix/var/nix/profiles");
    await this.rebuildByHand("switch --fast", commit).catch((error) => {
      if (!error.message.includes("the following units failed")) throw error;
    });
    await this.web1.sh('ln -s "$(readlink /run/current-system)" /run/booted-system');
  }

  private async listenerUnit(options: Record<string, unknown>) {
    const cfg = {
      package: "/opt/hd",
      hostname: "web1",
      tier: "test",
      natsUrl: this.natsUrl,
      nkeyFile: "/etc/keys/listener.nkey",
      flakeUrl: "git://forge.invalid/hosts.git",
      // git cannot find the repository, nor Nix read a flake, unless these reach them.
      environment: {
        GIT_CONFIG_COUNT: "1",
        GIT_CONFIG_KEY_0: `url.git://${HUB}/.insteadOf`,
        GIT_CONFIG_VALUE_0: "git://forge.invalid/",
        NIX_CONFIG: FLAKES,
        ...options.environment,
      },
    };
    const input = toNix({ cfg: { ...cfg, ...options, environment: cfg.environment }, tools: ["/opt/nixos", "/usr"] });
    return renderService(await evalNix(this, `import ${REPOSITORY}/nix/units/listener.nix ${input}`));
  }

  private async boot(first: SiteChange) {
    for (const container of [this.hub, this.web1]) container.provide("etc/nats.conf", this.nats.authorization());
    this.web1.provide("etc/nix/nix.conf", NIX_CONF);
    this.web1.provide("etc/keys/listener.nkey", readFileSync(this.nats.key("listener")), 0o400);
    this.hub.provide("etc/systemd/system/nats.service", natsUnit());
    const binaries = dirname(binary("hd-listener"));
    await Promise.all([
      this.repo.create(),
      this.hub.boot({ "/opt/hd/bin": binaries }),
      this.web1.boot({ "/opt/hd/bin": binaries, ...this.mounts }),
    ]);

    await run([
      ...this.hub.inNetwork,
      "ip",
      "link",
      "add",
      "eth0",
      "type",
      "veth",
      "peer",
      "name",
      "eth0",
      "netns",
      `${this.web1.pid}`,
    ]);
    await this.hub.sh(`ip address add ${HUB}/24 dev eth0; ip link set eth0 up; systemctl start nats`);
    await this.web1.sh(`ip address add ${WEB1}/24 dev eth0; ip link set eth0 up`);
    await this.repo.serve(HUB, this.hub.inNetwork);

    await this.install(first);
    if (!first.listener?.nkeyFile) await this.connected();
  }
}

export function natsUnit(flags = "") {
  return simpleService(`/usr/sbin/nats-server -c /etc/nats.conf ${flags}`);
}
