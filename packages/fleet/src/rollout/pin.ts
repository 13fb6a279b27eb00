import { Fault, type Response, shortCommit, succeeded } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import type { Target } from "../routing/target.ts";
import type { Member } from "./waves.ts";

/** A push between two hosts' answers makes them differ once. */
const TRIES = 2;

/**
 * One commit for the whole rollout. No host chooses it for another: all prod hosts must name the same one, or all test
 * hosts where there is no prod host. Undefined for a hash, which cannot move, so that each host can resolve it.
 */
export async function pinCommit(target: Target, members: Member[], revision: string): Promise<string | undefined> {
  const prod = members.filter(({ tier }) => tier === "prod");
  const only = (prod.length > 0 ? prod : members).map(({ hostname }) => hostname);
  for (let tries = 1; ; tries++) {
    const report = await target.send(queryOrder({ action: "resolve", revisions: [revision] }), {
      only,
      observer: () => {},
    });
    if (report.problem) throw report.problem;
    const answers = new Map(report.hosts.map((answer) => [answer.hostname, answer]));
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

function commitFrom(hostname: string, answer: Response | undefined, revision: string): string | undefined {
  const resolution = answer && succeeded(answer) ? answer.resolutions?.[0] : undefined;
  if (resolution?.commit || (resolution && /^[0-9a-f]{4,40}$/i.test(revision))) return resolution.commit ?? undefined;
  const said = resolution?.problem ?? answer?.message ?? "It did not answer.";
  throw new Fault(
    resolution ? "invalid_revision" : "repository_unreachable",
    `Nothing was started, because ${hostname} cannot resolve the revision:`,
    said.replace(/^/gm, "> "),
  );
}
