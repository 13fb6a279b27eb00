import { readFileSync } from "node:fs";
import { NIX_CONF } from "../lab/sandbox.ts";
import { until } from "../lab/wait.ts";
import { NIXPKGS } from "../nix/nixpkgs.ts";
import { Container } from "../systemd/container.ts";
import type { SiteChange } from "../systemd/site.ts";
import { NIXPKGS_MOUNT, NixosSite } from "./nixos-site.ts";

/** The stand-in system has only a few kilobytes to download. These bytes compress as programs do. */
const NEW_BYTES = "mkdir $out; head -c 10000000 /opt/hd/bin/hd-listener > $out/program";

class HubWithNixpkgs extends Container {
  override boot(binds: Record<string, string>) {
    return super.boot({ ...binds, [NIXPKGS_MOUNT]: NIXPKGS });
  }
}

/** hub has a Nix store of its own and runs the builder. web1's listener can go with it or without. */
export class BuilderSite extends NixosSite {
  override readonly hub = new HubWithNixpkgs(this, "hub");
  private readonly cleanups: (() => unknown)[] = [];

  constructor() {
    super();
    const responses = "deploy.responses.>";
    this.nats.addUser("builder", { publish: [responses], subscribe: ["deploy.build.*"] });
    this.nats.addUser("listener", {
      publish: [responses, "deploy.build.web1"],
      subscribe: ["deploy.test.>", "deploy.discover", `deploy.responses.${this.nats.publicKeys.get("listener")}.>`],
    });
    this.hub.provide("etc/nix/nix.conf", `${NIX_CONF}flake-registry =\n`);
    this.hub.provide("etc/keys/builder.nkey", readFileSync(this.nats.key("builder")), 0o400);
  }

  /** As hub reaches it. */
  get gitUrl() {
    return `git://${this.natsUrl}/hosts.git`;
  }

  override commit(change: SiteChange = {}) {
    return super.commit({ build: NEW_BYTES, ...change, listener: { flakeUrl: this.gitUrl } });
  }

  async startBuilder() {
    await this.hub.sh(`
      systemd-run --quiet --unit=builder --setenv=HOME=/root /opt/hd/bin/hd-listener builder \\
        --nats-url ${this.natsUrl} --nkey-file /etc/keys/builder.nkey --flake-url ${this.gitUrl} \\
        --cache-address ${this.natsUrl}:8472
    `);
    await until(async () => (await this.builderLog()).includes("event=connected"), "the builder's connection");
  }

  /** Restarts web1's listener, with the builder's key or without. */
  useBuilder(wanted: boolean) {
    return this.restartListener("HOMELAB_DEPLOY_BUILDER_KEY", wanted ? this.nats.publicKeys.get("builder") : undefined);
  }

  /** Throws unless the system that web1 runs was evaluated there, and only there. */
  async requireEvaluatedOn(where: "hub" | "web1") {
    const system = await this.web1.sh("readlink -f /run/current-system");
    for (const container of [this.hub, this.web1]) {
      // Only an evaluation leaves the derivation in a store.
      const found = await container.sh(`nix-store --query --valid-derivers ${system} 2>/dev/null || true`);
      if (found.endsWith(".drv") !== (container.name === where))
        throw new Error(`Only ${where} should have evaluated ${system}, and ${container.name} answers "${found}".`);
    }
  }

  /** Runs when the site ends. */
  defer(cleanup: () => unknown) {
    this.cleanups.push(cleanup);
  }

  override async [Symbol.asyncDispose]() {
    for (const cleanup of this.cleanups) await cleanup();
    await super[Symbol.asyncDispose]();
  }

  private builderLog() {
    return this.hub.sh("journalctl --no-pager -o cat -u builder");
  }
}
