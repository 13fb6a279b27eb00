import type { Bus } from "@homelab-deploy/bus";
import type { Log } from "@homelab-deploy/command-line";
import type { FollowState, JobKind } from "@homelab-deploy/protocol";
import type { Offers } from "../secrets/offers.ts";
import type { Settings } from "../settings.ts";
import type { Job } from "../state/job-store.ts";
import type { Locks } from "../state/locks.ts";
import type { Authenticator } from "./authenticator.ts";
import type { Jobs } from "./jobs.ts";
import type { RateLimiter } from "./rate-limiter.ts";
import type { RemoteRefs } from "./remote-refs.ts";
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
  authenticator: Authenticator;
  locks: Locks;
  offers: Offers;
  remote: RemoteRefs;
  /** Only with --follow. */
  follower?: { describe(commits: (string | undefined)[], job: Job | undefined): FollowState; stop(): void };
  /** One for each kind of job, so that deploys cannot use up the rollbacks. */
  starts: Record<JobKind, RateLimiter>;
  /** For what a request causes before it is admitted. */
  requestLog: Log;
}
