// One fleet of scripted hosts under a tenant's prefix, so that many can share a server. They run nothing.
import { digestOf } from "@homelab-deploy/bus";
import { FEATURES, subjectsOf, templatesUnder } from "@homelab-deploy/protocol";
import { createUser } from "@nats-io/nkeys";
import { keyPairOf } from "../../packages/bus/src/ed25519.ts";
import { signAnswer } from "../../packages/bus/src/signature.ts";
import type { Peer } from "../lab/peer.ts";
import type { Random } from "../soak/random.ts";

const [MASTER, UNMERGED] = ["a".repeat(40), "e".repeat(40)];
export const PROD = ["p1", "p2", "p3"];
const KEYS = Object.fromEntries(
  [...PROD, "t1", "evil"].map((name) => [name, keyPairOf(Buffer.from(createUser().getSeed()).toString())]),
);
const OLD_FEATURES = FEATURES.filter((feature) => feature !== "build_timeout");
const JOBS = ["switch", "build", "activate", "health", "rollback"];

export function drawHosts({ pick }: Random) {
  return [...PROD, "t1"].map((hostname) => ({
    hostname,
    tier: hostname === "t1" ? "test" : "prod",
    role: pick(["dns", "dns", null]),
    labels: { site: pick(["home", "home", "away"]), priority: pick(["high", "low"]) },
    features: pick([FEATURES, FEATURES, FEATURES, OLD_FEATURES]),
    key: KEYS[hostname].publicKey,
    online: hostname === "t1" || pick([true, true, true, true, false]),
    signs: pick([true, false]),
    fails: pick([false, false, false, false, false, true]),
    // So that a lie is often the first answer.
    delayMs: pick([0, 30, 60]),
  }));
}

export const LIAR_KEY = KEYS.evil.publicKey;

function answer(peer: Peer, message, body: object, signer: string | undefined) {
  const bytes = Buffer.from(JSON.stringify(body));
  const headers = signer ? signAnswer(KEYS[signer], digestOf(message.data), bytes) : undefined;
  peer.nats.publish(message.json().reply_to, bytes, { headers });
}

function replyTo(request, commit: string, fails: boolean) {
  const resolutions = request.revisions?.map((revision) => ({ revision, commit, problem: null }));
  const state = { commit, ref: "refs/heads/master", repository: "one", boot_id: "1" };
  const empty = { system: null, profile: null, generation: null, age_ms: null, job: null };
  const flags = { reboot_required: false, switched_by_hand: false, unsettled: false };
  const failed = fails && ["switch", "activate"].includes(request.action);
  const verdict = failed ? { status: "failed", error: "build_failed" } : { status: "completed", error: null };
  return { ...verdict, message: "", commit, resolutions, state: { ...state, ...empty, ...flags } };
}

/** Returns the jobs that the host is asked for, as they come. */
export async function serve(peer: Peer, root: string, host) {
  const { hostname, tier, role, labels, features } = host;
  const deploy_subjects = subjectsOf(templatesUnder(root), host);
  const signer = host.signs ? hostname : undefined;
  const jobs = [];
  let announced: Promise<unknown> = Promise.resolve();
  await peer.listen(`${root}.discover`, (_, message) => {
    const announcement = { hostname, tier, role, labels, features, deploy_subjects };
    announced = Bun.sleep(host.delayMs).then(() => answer(peer, message, announcement, signer));
  });
  const onRequest = async (request, message) => {
    await announced;
    if (request.hosts && !request.hosts.includes(hostname)) return;
    const { id: _id, lease: _lease, reply_to: _to, undo: _undo, ...job } = request;
    if (JOBS.includes(job.action)) jobs.push(job);
    answer(peer, message, { hostname, ...replyTo(request, MASTER, host.fails) }, signer);
  };
  await Promise.all(deploy_subjects.map((subject) => peer.listen(subject, onRequest)));
  return jobs;
}

/** A test host that says whatever the seed gives, under any name. Returns its claims. */
export async function lie(peer: Peer, root: string, { pick }: Random) {
  const names = [...PROD, ...PROD, "evil", "evil", "ghost"];
  const claims = Array.from({ length: pick([1, 1, 2, 4]) }, () => {
    const address = { hostname: pick(names), tier: pick(["prod", "prod", "test"]), role: pick(["dns", "web", null]) };
    const own = subjectsOf(templatesUnder(root), address);
    const [test, prod] = [`${root}.test.all`, `${root}.prod.all`];
    return {
      ...address,
      deploy_subjects: pick([own, own, own, [test], [test], [prod], [test, prod], []]),
      labels: { site: pick(["home", "away"]), priority: pick(["high", "low"]) },
      features: pick([FEATURES, FEATURES, OLD_FEATURES, undefined]),
      deadline_ms: pick([1, 86_400_000]),
      afterMs: pick([0, 0, 0, 45, 100]),
      signer: pick([undefined, "evil"]),
    };
  });
  await peer.listen(`${root}.discover`, (_, message) => {
    for (const { afterMs, signer, ...claim } of claims) setTimeout(() => answer(peer, message, claim, signer), afterMs);
  });
  const [speaksFor, fails] = [new Set([...claims.map(({ hostname }) => hostname), pick(names)]), pick([false, true])];
  for (const subject of [`${root}.test.all`, `${root}.test.evil`]) {
    await peer.listen(subject, (request, message) => {
      for (const hostname of speaksFor)
        answer(peer, message, { hostname, ...replyTo(request, UNMERGED, fails) }, claims[0].signer);
    });
  }
  return claims;
}
