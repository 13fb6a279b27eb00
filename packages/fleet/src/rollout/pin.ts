import { Fault, looksLikeHash, type Response, shortCommit, succeeded, type Tier } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import type { Target } from "../routing/target.ts";

type Member = { hostname: string; tier?: Tier | undefined };

/** Hosts disagree if a push lands between their answers, so they are asked a second time. */
const TRIES = 2;

/**
 * One commit for the whole rollout. No host chooses it for another: all prod hosts must name the same one, or all test
 * hosts where there is no prod host. Undefined for a hash, which cannot move, so that each host can resolve it.
 */
export async function pinCommit(
  target: Target,
  members: Member[],
  revision: string,
  orDefault?: boolean,
): Promise<string | undefined> {
  for (let tries = 1; ; tries++) {
    const answers = await resolveOn(target, members, revision, orDefault);
    const only = [...answers.keys()];
    const byCommit = Map.groupBy(only, (hostname) => commitFrom(hostname, answers.get(hostname), revision));
    if (byCommit.size <= 1) return [...byCommit.keys()][0];
    if (tries < TRIES) continue;
    const views = [...byCommit]
      .slice(0, 5)
      .map(([commit, [hostname]]) => `${hostname} says ${shortCommit(commit ?? revision)}`);
    throw new Fault(
      "invalid_revision",
      `Nothing was started, because the hosts disagree on ${revision}: ${views.join(", ")}.`,
      "They use different repositories, or one is lying. Deploy a commit hash, or --exclude that host.",
    );
  }
}

/**
 * A branch's tip, or undefined where hosts disagree on it. Hosts that cannot resolve it are ignored, unless none can.
 */
export async function findTip(target: Target, members: Member[], branch: string): Promise<string | undefined> {
  const answers = [...(await resolveOn(target, members, branch))];
  const tips = new Set(answers.flatMap(([, answer]) => answer?.resolutions?.[0]?.commit ?? []));
  if (tips.size === 0) for (const [hostname, answer] of answers) commitFrom(hostname, answer, branch);
  return tips.size === 1 ? [...tips][0] : undefined;
}

/**
 * Asks the prod hosts, or all where there are none. An optional host that is offline is left out, unless nobody
 * answers.
 */
async function resolveOn(
  target: Target,
  members: Member[],
  revision: string,
  orDefault?: boolean,
): Promise<Map<string, Response | undefined>> {
  const prod = members.filter(({ tier }) => tier === "prod");
  const only = (prod.length > 0 ? prod : members).map(({ hostname }) => hostname);
  const report = await target.send(queryOrder({ action: "resolve", revisions: [revision], or_default: orDefault }), {
    only,
    observer: () => {},
  });
  if (report.problem) throw report.problem;
  const answers = new Map<string, Response | undefined>(only.map((hostname) => [hostname, undefined]));
  for (const answer of report.hosts) answers.set(answer.hostname, answer);
  for (const { hostname, excused } of report.hosts.length > 0 ? report.missing : [])
    if (excused) answers.delete(hostname);
  return answers;
}

function commitFrom(hostname: string, answer: Response | undefined, revision: string): string | undefined {
  const resolution = answer && succeeded(answer) ? answer.resolutions?.[0] : undefined;
  if (resolution?.commit || (resolution && looksLikeHash(revision))) return resolution.commit ?? undefined;
  const said = resolution?.problem ?? answer?.message ?? "It did not answer.";
  throw new Fault(
    resolution ? "invalid_revision" : "repository_unreachable",
    `Nothing was started, because ${hostname} cannot resolve the revision:`,
    said.replace(/^/gm, "> "),
  );
}
