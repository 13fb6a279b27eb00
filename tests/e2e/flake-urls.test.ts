import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { makeCertificates } from "../lab/certificates.ts";
import { serveForge } from "../lab/forge.ts";
import { Lab } from "../lab/lab.ts";
import { startSshd } from "../lab/sshd.ts";

test.each(["git+https", "github", "gitlab", "sourcehut"])("%s URLs deploy a branch and an older hash", async (kind) => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const tls = await makeCertificates(lab);
  await using forge = serveForge(lab, tls);
  const host = `localhost:${forge.port}`;
  // Nix 2.8 takes no port in ?host=, so the forge is reached as a proxy's only destination.
  const url = {
    "git+https": `git+https://${host}/lab/hosts.git?submodules=1`,
    github: "github:lab/hosts/stale-branch?host=forge.invalid",
    gitlab: "gitlab:lab/hosts?host=forge.invalid&ref=stale-branch",
    sourcehut: "sourcehut:~lab/hosts?host=forge.invalid",
  }[kind];
  lab.hosts.web1.options.env = { GIT_SSL_CAINFO: tls.ca, NIX_SSL_CERT_FILE: tls.ca, https_proxy: await forge.proxyUrl };
  await lab.hosts.web1.start({ "flake-url": url });

  const older = await lab.repo.commit({ note: "older", branch: "side" });
  await lab.repo.commit({ note: "newer", branch: "side" });
  for (const [revision, note] of [
    ["side", "newer"],
    [older.slice(0, 9), "older"],
  ]) {
    expect(await lab.deploy("web1", "--branch", revision)).toMatchObject({ status: "completed" });
    expect(lab.hosts.web1.notes.running).toBe(note);
  }
});

test("git+ssh URLs deploy through a real sshd, and an unknown host key does not prompt", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const sshd = await startSshd(lab);
  lab.hosts.web1.options.env = { GIT_SSH_COMMAND: sshd.client.join(" ") };
  await lab.hosts.web1.start({ "flake-url": `git+ssh://${sshd.user}@127.0.0.1:${sshd.port}${lab.repo.bare}` });
  await lab.repo.commit({ note: "over ssh" });
  expect(await lab.deploy("web1")).toMatchObject({ status: "completed" });
  expect(lab.hosts.web1.notes.running).toBe("over ssh");

  writeFileSync(sshd.knownHosts, "");
  const refused = await lab.deploy("web1");
  expect(refused.error).toBe("repository_unreachable");
  expect(refused.message).toContain("Host key verification failed");
});
