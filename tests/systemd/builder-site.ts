import { readFileSync } from "node:fs";
import { evalNix, toNix } from "../lab/nix.ts";
import { Process, REPOSITORY } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";
import { HUB, NIX_CONF, type Site } from "./site.ts";
import { renderService } from "./unit-file.ts";

export const BUILDER = "homelab-deploy-builder";
export const CACHE_PORT = 8472;
export const COPY_DIR = "/srv/cache";

/** The builder's unit on a site's hub, which has a Nix store of its own. This does what the rest of its module does. */
export class HubBuilder {
  private starts = 0;

  constructor(private readonly site: Site) {}

  async install() {
    const { nats, hub } = this.site;
    const responses = "deploy.responses.>";
    for (const name of ["builder", "stranger"]) {
      nats.addUser(name, { publish: [responses], subscribe: ["deploy.build.*"] });
      await hub.sh(
        `umask 077; mkdir -p /etc/secrets; cat > /etc/secrets/${name}`,
        readFileSync(nats.key(name), "utf8"),
      );
    }
    nats.addUser("listener", {
      publish: [responses, "deploy.build.web1"],
      subscribe: ["deploy.test.>", "deploy.discover", `deploy.responses.${nats.publicKeys.get("listener")}.>`],
    });
    await hub.sh("cat > /etc/nats.conf; systemctl kill --signal HUP nats", nats.authorization());
    await hub.sh(
      "mkdir -p /etc/nix; cat > /etc/nix/nix.conf",
      `${NIX_CONF}allowed-users = root\nextra-allowed-users = ${BUILDER}\n`,
    );
    await hub.sh(`
      useradd --system --user-group --home-dir /var/lib/${BUILDER} ${BUILDER}
      install -d -m 755 -o ${BUILDER} -g ${BUILDER} ${COPY_DIR}
      nix-store --init
      cd /etc/systemd/system
      printf '[Socket]\\nListenStream=/nix/var/nix/daemon-socket/socket\\n' > nix-daemon.socket
      printf '[Service]\\nExecStart=/usr/bin/nix-daemon --daemon\\n' > nix-daemon.service
    `);
  }

  /** Starts or restarts it with these options of its module. */
  async start(options = {}) {
    const cfg = {
      package: "/opt/hd",
      natsUrl: HUB,
      nkeyFile: "/etc/secrets/builder",
      flakeUrl: "git://forge.invalid/hosts.git",
      cacheAddress: `${HUB}:${CACHE_PORT}`,
      allowRefs: ["master"],
      environment: {
        GIT_CONFIG_COUNT: "1",
        GIT_CONFIG_KEY_0: `url.git://${HUB}/.insteadOf`,
        GIT_CONFIG_VALUE_0: "git://forge.invalid/",
      },
      ...options,
    };
    const input = toNix({ cfg, tools: ["/usr"], writable: [COPY_DIR] });
    await this.site.hub.sh(
      `cat > /etc/systemd/system/${BUILDER}.service; systemctl daemon-reload; systemctl restart ${BUILDER}`,
      renderService(await evalNix(this.site, `import ${REPOSITORY}/nix/units/builder.nix ${input}`)),
    );
    this.starts++;
    let journal = "";
    await until(
      async () => {
        journal = await this.site.hub.sh(`journalctl -o cat -u ${BUILDER}`);
        return journal.split("event=connected").length > this.starts;
      },
      () => `a connection in:\n${journal}`,
    );
  }

  /** Starts a web server that knows only files, on the hub's network, and returns its URL. */
  async serveCopies() {
    const { hub, env } = this.site;
    const script = `
      Bun.serve({ hostname: "${HUB}", port: 8080, async fetch({ url }) {
        const file = Bun.file("/proc/${hub.pid}/root${COPY_DIR}" + new URL(url).pathname);
        return (await file.exists()) ? new Response(file) : new Response("", { status: 404 });
      } });
      console.log("serving");`;
    await new Process([...hub.inNetwork, process.execPath, "-e", script], { env }).prints("serving");
    return `http://${HUB}:8080`;
  }
}
