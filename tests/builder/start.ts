import { withOwnStore } from "../lab/builder.ts";
import type { Lab } from "../lab/lab.ts";
import { binary, Process } from "../lab/processes.ts";

/** Starts a builder with a store of its own, so that hosts have something to download. The mounts need root. */
export async function startWithOwnStore(lab: Lab, flags: Record<string, string>) {
  const { env, prefix } = withOwnStore(lab);
  return startBuilder(lab, { "state-dir": lab.path("own/state"), ...flags }, env, prefix);
}

/** Starts a builder with no cache but the one in `flags`. */
export async function startBuilder(lab: Lab, flags: Record<string, string>, env = lab.env, prefix: string[] = []) {
  const all = {
    "nats-url": lab.natsUrls,
    "nkey-file": lab.nats.key("builder"),
    "flake-url": lab.repo.flakeUrl,
    "state-dir": lab.path("builder"),
    ...flags,
  };
  const args = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
  const builder = new Process([...prefix, binary("hd-listener"), "builder", ...args], { env });
  await builder.prints("event=connected");
  return builder;
}
