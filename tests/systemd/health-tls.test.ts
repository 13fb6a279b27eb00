import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { makeCertificates } from "../lab/certificates.ts";
import { Process } from "../lab/processes.ts";
import { describeUnless } from "../lab/skip.ts";
import { CANNOT_BOOT, Site } from "./site.ts";

describeUnless(CANNOT_BOOT, "on a systemd host,", () => {
  test("a health URL passes with a CA that the commit adds to the system's bundle", async () => {
    await using site = await Site.start();
    const { ca, cert, key } = await makeCertificates(site);
    const serve = ["openssl", "s_server", "-www", "-accept", "127.0.0.1:8443", "-cert", cert, "-key", key];
    await new Process([...site.web1.inNetwork, ...serve], { env: site.env }).prints("ACCEPT");
    await site.commit({
      note: "with a CA",
      listener: { healthUrls: ["https://127.0.0.1:8443/"], healthTimeout: 3 },
      files: { "ca.pem": readFileSync(ca, "utf8") },
      activate: "mkdir -p /etc/ssl/certs; ln -sfn $system/ca.pem /etc/ssl/certs/ca-certificates.crt",
    });
    expect(await site.deploy()).toMatchObject({ status: "completed" });
    const health = await site.spawn(["health", "web1"]).exited;
    expect(health.output).toContain("1 check passed");
  });
});
