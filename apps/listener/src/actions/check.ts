import { join } from "node:path";
import { MIN_MAX_PAYLOAD, RAISE_MAX_PAYLOAD } from "@homelab-deploy/bus";
import {
  DEFAULT_REVISION,
  type Finding,
  formatBytes,
  looksLikeHash,
  messageOf,
  type Reply,
  type RequestOf,
  shortRef,
} from "@homelab-deploy/protocol";
import {
  describeRemote,
  doubtAbout,
  type FlakeUrl,
  findNamed,
  mayBeUnchosen,
  noSuchRevision,
  parseFlakeUrl,
  type Refs,
  revisionMeant,
} from "@homelab-deploy/rebuild";
import { requiredTools } from "../job/launch.ts";
import type { Service } from "../service/context.ts";
import { checkDisk, checkTools } from "../service/findings.ts";
import type { JobSettings } from "../state/formats.ts";

const MIB = 2 ** 20;

/** The host's part of `hd-deploy doctor`. It changes nothing. */
export async function check(query: RequestOf<"check">, { settings, remote, bus }: Service): Promise<Partial<Reply>> {
  const { job } = settings;
  const builders = checkBuilders(job);
  const flake = parseFlakeUrl(job.flakeUrl);
  const repository = await remote.refs().then(
    (refs): Finding[] => [
      { topic: "repository", level: "ok", message: `${describeRemote(flake)} answers` },
      ...checkBranch(query, refs, flake),
    ],
    (error: unknown): Finding[] => [{ topic: "repository", level: "error", message: messageOf(error) }],
  );
  const findings: Finding[] = [
    checkTools([...requiredTools(job), "nix", "nix-env", "nix-store"]),
    ...repository,
    ...(await builders),
    ...(await checkSecrets(job)),
    await checkSubjects(bus),
    ...checkMaxPayload(bus),
    ...checkDisk("store", process.env.NIX_STORE_DIR ?? join(job.systemRoot, "nix/store"), 2048 * MIB),
    ...checkDisk("boot", join(job.systemRoot, "boot"), 100 * MIB),
    ...checkDisk("state", job.stateDir, 50 * MIB),
  ];
  return { findings };
}

/** What a deploy from this client would take without --branch. */
function checkBranch({ revision, or_default }: RequestOf<"check">, refs: Refs, flake: FlakeUrl): Finding[] {
  const wanted = { revision: revision ?? DEFAULT_REVISION, or_default };
  try {
    const meant = revisionMeant(refs, wanted);
    if (!findNamed(refs, meant)) {
      // Only a job fetches enough to find a commit.
      if (looksLikeHash(meant)) return [];
      throw noSuchRevision(refs, meant, describeRemote(flake));
    }
    const doubt = mayBeUnchosen(wanted) ? doubtAbout(meant, refs, flake) : undefined;
    return [{ topic: "branch", level: doubt ? "warning" : "ok", message: doubt ?? `deploys take ${shortRef(meant)}` }];
  } catch (error) {
    return [{ topic: "branch", level: "warning", message: messageOf(error) }];
  }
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

async function checkBuilders({ builder, flakeUrl }: JobSettings): Promise<Finding[]> {
  if (!builder) return [];
  return (await import("../builder/client/examine.ts")).examineBuilders(builder, flakeUrl);
}

async function checkSecrets(job: JobSettings): Promise<Finding[]> {
  const { readStates } = await import("../secrets/states.ts");
  const unsound = readStates(job).filter(({ state }) => state === "missing" || state === "outdated");
  if (unsound.length === 0) return [];
  const what = unsound.map(({ name, state }) => `${name} is ${state}`).join(", ");
  const only = unsound.map(({ name }) => `--only ${name}`).join(" ");
  return [
    { topic: "secrets", level: "error", message: `${what}.\nRun: hd-deploy secrets push ${job.hostname} ${only}` },
  ];
}
