import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { evalNix, toNix } from "../lab/nix.ts";
import { REPOSITORY, run } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { until } from "../lab/wait.ts";
import { CANNOT_BOOT, Site } from "./site.ts";
import { renderService } from "./unit-file.ts";

const TOKEN = "a-token-for-the-tests-0123";

describeUnless(CANNOT_BOOT, "the clients' units under real systemd", () => {
  test("the webhook, MCP and a schedule deploy with no privilege, and their secrets as credentials", async () => {
    await using site = await Site.start();
    const put = (path, text) =>
      site.hub.sh(
        `umask ${path.includes("secrets") ? "077" : "022"}; mkdir -p $(dirname ${path}); cat > ${path}`,
        text,
      );
    await put("/etc/secrets/key", readFileSync(site.nats.key("admin"), "utf8"));
    await put("/etc/secrets/token", TOKEN);
    await put(
      "/etc/hd.toml",
      'discover_timeout = 5\nconnect_timeout = 20\n[[webhooks]]\nrepository = "lab/hosts"\nbranch = "master"\ntarget = "deploy.test.all"\n',
    );
    const cfg = {
      package: "/opt/hd",
      natsUrl: site.natsUrl,
      nkeyFile: "/etc/secrets/key",
      tokenFile: "/etc/secrets/token",
    };
    const generate = (name, input) => evalNix(site, `import ${REPOSITORY}/nix/units/${name}.nix ${toNix(input)}`);
    for (const name of ["webhook", "mcp"])
      await put(
        `/etc/systemd/system/homelab-deploy-${name}.service`,
        renderService(await generate(name, { cfg, configFile: "/etc/hd.toml" })),
      );
    const options = { branch: "nightly", batch: "50%", "discover-timeout": 5, "connect-timeout": 20 };
    const { service, timer } = await generate("schedule", {
      name: "nightly",
      cfg: { ...cfg, calendar: "*:*:0/2", target: ["deploy.test.all"], options },
    });
    await put("/etc/systemd/system/homelab-deploy-schedule-nightly.service", renderService(service));
    await put(
      "/etc/systemd/system/homelab-deploy-schedule-nightly.timer",
      `[Timer]\nAccuracySec=1\n${Object.entries(timer.timerConfig)
        .map((pair) => pair.join("="))
        .join("\n")}\n`,
    );
    await site.hub.sh("systemctl daemon-reload; systemctl start homelab-deploy-webhook homelab-deploy-mcp");
    await until(
      async () => (await site.hub.sh("journalctl -o cat -u 'homelab-deploy-*'")).split("event=serving").length === 3,
    );

    for (const name of ["webhook", "mcp"]) {
      const status = await site.hub.sh(`cat /proc/$(systemctl show --value -p MainPID homelab-deploy-${name})/status`);
      expect(status).toMatch(/^Uid:\s6\d{4}\s[\s\S]*^CapBnd:\s0+\n[\s\S]*^Seccomp:\s2/m);
      await site.hub.sh(`systemd-analyze security --threshold=15 homelab-deploy-${name}`);
    }
    const inHub = (script) =>
      run([...site.hub.inNetwork, process.execPath, "-e", script], { cwd: REPOSITORY, env: site.env });
    const headers = JSON.stringify({ Authorization: `Bearer ${TOKEN}` });

    await site.commit({ note: "by webhook" });
    const body = JSON.stringify(JSON.stringify({ repository: "lab/hosts", branch: "master", wait: true }));
    expect(
      await inHub(
        `console.log((await fetch("http://127.0.0.1:8470/deploy", { method: "POST", headers: ${headers}, body: ${body} })).status)`,
      ),
    ).toBe("200");
    expect(await site.running()).toBe("by webhook");

    await site.commit({ note: "by assistant" });
    await inHub(`
      import { Client } from "@modelcontextprotocol/sdk/client/index.js";
      import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
      const client = new Client({ name: "lab", version: "1" });
      await client.connect(new StreamableHTTPClientTransport(new URL("http://127.0.0.1:8471/mcp"), { requestInit: { headers: ${headers} } }));
      await client.callTool({ name: "deploy", arguments: { all: true } });
      await client.close();
    `);
    expect(await site.running()).toBe("by assistant");

    await site.commit({ note: "by timer", branch: "nightly" });
    await site.hub.sh("systemctl start homelab-deploy-schedule-nightly.timer");
    await until(async () =>
      (await site.hub.sh("journalctl -o cat -u homelab-deploy-schedule-nightly")).includes("1 completed"),
    );
    expect(await site.running()).toBe("by timer");
  });
});
