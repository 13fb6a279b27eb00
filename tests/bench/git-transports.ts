// The ways in which a real host reaches its repository. Each serves it from the hub, and returns the listener's options.
import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { makeCertificates } from "../lab/certificates.ts";
import { Process, REPOSITORY } from "../lab/processes.ts";
import { startSshd } from "../lab/sshd.ts";
import { HUB } from "../systemd/site.ts";
import type { BenchSite } from "./site.ts";

const CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt";

export async function overHttps(site: BenchSite) {
  const { ca, cert, key } = await makeCertificates(site, "git", `IP:${HUB}`);
  const server = [
    process.execPath,
    `${REPOSITORY}/tests/lab/https-git.ts`,
    HUB,
    "443",
    dirname(site.repo.bare),
    cert,
    key,
  ];
  await new Process([...site.hub.inNetwork, ...server], { env: site.env }).prints("listening");
  // Beside the public CAs, because git's time for reading them all is part of the figure.
  const bundle = site.write("ca-bundle.pem", readFileSync(CA_BUNDLE, "utf8") + readFileSync(ca, "utf8"));
  await site.copyToWeb1(bundle, CA_BUNDLE);
  return { flakeUrl: `git+https://${HUB}/hosts.git` };
}

export async function overSsh(site: BenchSite) {
  const { port, user, userKey, knownHosts } = await startSshd(site, { address: HUB, prefix: site.hub.inNetwork });
  // The test hosts have no SSH client. This is the one that the baseline uses.
  await site.copyToWeb1(Bun.which("ssh"), "/usr/bin/ssh");
  await site.copyToWeb1(userKey, "/root/.ssh/id_ed25519");
  await site.copyToWeb1(knownHosts, "/root/.ssh/known_hosts");
  return { flakeUrl: `git+ssh://${user}@${HUB}:${port}${site.repo.bare}` };
}
