import type { Bus } from "@homelab-deploy/bus";
import type { Log } from "@homelab-deploy/command-line";
import type { FollowState, JobKind } from "@homelab-deploy/protocol";
import type { Offers } from "../secrets/offers.ts";
import type { Settings } from "../settings.ts";
import type { Holds } from "../state/holds.ts";
import type { Gatekeeper } from "./gatekeeper.ts";
import type { Jobs } from "./jobs.ts";
import type { Rate } from "./rate.ts";
import type { Remote } from "./remote.ts";
import type { Responder } from "./responder.ts";

/** What the handlers of a running listener work with. */
export interface Service {
  settings: Settings;
  responder: Responder;
  /** What NATS allows this listener. Publishing is the responder's. */
  bus: Pick<Bus, "deniedSubjects" | "maxPayload" | "publicKey">;
  jobs: Jobs;
  /** Health checks on demand, which run beside a job and stay out of the history. */
  probes: Jobs;
  gatekeeper: Gatekeeper;
  holds: Holds;
  offers: Offers;
  remote: Remote;
  /** Only with --follow. */
  follower?: { describe(commits: (string | undefined)[]): FollowState; stop(): void };
  /** One for each kind of job, so that deploys cannot use up the rollbacks. */
  starts: Record<JobKind, Rate>;
  /** For what a request causes before it is admitted. */
  requestLog: Log;
}
