import { existsSync, statfsSync } from "node:fs";
import { join } from "node:path";
import { MIN_MAX_PAYLOAD, RAISE_MAX_PAYLOAD } from "@homelab-deploy/bus";
import { type Finding, formatBytes, messageOf, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import { describeRemote, parseFlakeUrl } from "@homelab-deploy/rebuild";
import { missingTools, requiredTools } from "../job/launch.ts";
import type { Service } from "../service/context.ts";

const MIB = 2 ** 20;

/** The host's part of `hd-deploy doctor`. It changes nothing. */
export async function check(_query: RequestOf<"check">, { settings, remote, bus }: Service): Promise<Partial<Reply>> {
  const { job } = settings;
  const missing = missingTools([...requiredTools(job), "nix", "nix-env", "nix-store"]).map(({ message }) => message);
  const repository = await remote.refs().then(
    (): Finding => ({
      topic: "repository",
      level: "ok",
      message: `${describeRemote(parseFlakeUrl(job.flakeUrl))} answers`,
    }),
    (error: unknown): Finding => ({ topic: "repository", level: "error", message: messageOf(error) }),
  );
  const findings: Finding[] = [
    { topic: "tools", level: missing.length > 0 ? "error" : "ok", message: missing.join("\n") || "all found" },
    repository,
    await checkSubjects(bus),
    ...checkMaxPayload(bus),
    ...checkDisk("store", process.env.NIX_STORE_DIR ?? join(job.systemRoot, "nix/store"), 2048 * MIB),
    ...checkDisk("boot", join(job.systemRoot, "boot"), 100 * MIB),
    ...checkDisk("state", job.stateDir, 50 * MIB),
  ];
  return { findings };
}

async function checkSubjects(bus: Service["bus"]): Promise<Finding> {
  const denied = await bus.deniedSubjects();
  if (denied.length === 0) return { topic: "subjects", level: "ok", message: "NATS lets it hear them all" };
  const what = `NATS does not let this host subscribe to ${denied.join(", ")}, so it misses what is sent there.`;
  const remedy = `Allow that for the key ${bus.publicKey} and reload NATS. hd-deploy init writes the permissions from the inventory.`;
  return { topic: "subjects", level: "error", message: `${what}\n${remedy}` };
}

function checkMaxPayload({ maxPayload }: Service["bus"]): Finding[] {
  if (maxPayload >= MIN_MAX_PAYLOAD) return [];
  const what = `NATS takes messages of only ${formatBytes(maxPayload)}, which cuts long lines and stops large rollouts.`;
  return [{ topic: "max_payload", level: "error", message: `${what}\n${RAISE_MAX_PAYLOAD}` }];
}

function checkDisk(name: string, path: string, enough: number): Finding[] {
  if (!existsSync(path)) return [];
  const { bavail, bsize } = statfsSync(path);
  const free = bavail * bsize;
  const message = `${formatBytes(free)} free in ${path}`;
  if (free >= enough) return [{ topic: `disk (${name})`, level: "ok", message }];
  const remedy = "Make room, for example with nix-collect-garbage --delete-older-than 30d.";
  return [
    {
      topic: `disk (${name})`,
      level: free < enough / 10 ? "error" : "warning",
      message: `Only ${message}.\n${remedy}`,
    },
  ];
}
