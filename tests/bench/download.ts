import { random, Stores } from "../builder/stores.ts";
import { run } from "../lab/processes.ts";
import { startSshd } from "../lab/sshd.ts";
import { race, timed, versus } from "./measure.ts";

/** Real programs, because the time depends on how well the bytes compress. */
const programs = (bytes: number, skip: number) =>
  `cat ${process.execPath} ${process.execPath} | tail -c +${skip + 1} | head -c ${bytes}`;
const numbered = (count: number, script: (n: number) => string) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`part${n}`, script(n)]));

const SHAPES = {
  "5 big programs": numbered(5, (n) => `${programs(100e6, n)} > $out`),
  "5 big files that do not compress": numbered(5, () => random(100)),
  "500 paths of 20 files": numbered(
    500,
    (n) =>
      `mkdir $out; dd if=${process.execPath} bs=1000000 skip=${n % 70} count=1 status=none | split -b 50000 - $out/`,
  ),
};

/** The builder's cache and the host's download on their own, each time into an empty store. */
export async function download() {
  const rows = [];
  for (const [shape, parts] of Object.entries(SHAPES)) {
    await using lab = new Stores();
    const closure = await lab.build("system", parts);
    const [system] = closure;
    await requireSize(lab, closure);
    const cache = await lab.open();
    await cache.offer(system, {});
    const sshd = await startSshd(lab);
    const NIX_SSHOPTS = [...sshd.client.slice(1), "-p", sshd.port].join(" ");
    const intoNewHost = (work) => async () => {
      const host = lab.host();
      const time = await timed(() => work(host));
      await run(["nix-store", "--verify-path", ...closure], { env: host.env });
      await run(["sh", "-c", 'chmod -R u+w "$1"; rm -rf "$1"', "sh", host.root]);
      return time;
    };
    const times = await race(3, {
      cache: intoNewHost((host) => host.get(system, cache)),
      ssh: intoNewHost((host) => {
        const variables = Object.entries(host.env).map(([name, value]) => `${name}='${value}'`);
        const remote = lab.write("remote", `#!/bin/sh\nexec env ${variables.join(" ")} nix-store "$@"`, 0o755);
        const to = `ssh://${sshd.user}@127.0.0.1?remote-program=${remote}`;
        return run(["nix", "copy", "--to", to, system], { env: { ...lab.env, NIX_SSHOPTS } });
      }),
    });
    rows.push(versus(`Download of 500 MB in ${shape}, against \`nix copy\` over SSH`, times.cache, times.ssh, "ms", 1));
  }
  return rows;
}

/** The parts are cut from Bun's own binary, which another version may make too short. */
async function requireSize(lab: Stores, closure: string[]) {
  const sizes = await run(["nix-store", "--query", "--size", ...closure], { env: lab.env });
  const bytes = sizes.split("\n").reduce((sum, size) => sum + Number(size), 0);
  if (bytes < 500e6) throw new Error(`The closure has only ${bytes} bytes.`);
}
