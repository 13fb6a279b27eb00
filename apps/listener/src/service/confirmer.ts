import { proveConnection } from "@homelab-deploy/bus";
import { describeRequester, messageOf, revisionOf } from "@homelab-deploy/protocol";
import { builderHash, flakeHash, missingTools, requiredTools } from "../job/launch.ts";
import type { Settings } from "../settings.ts";
import type { Challenge, Confirmation } from "../state/formats.ts";
import type { Job } from "../state/job-store.ts";
import { bestEffort } from "../state/stored-file.ts";
import { RemoteRefs } from "./remote-refs.ts";

/** Short, so that a job that is about to give up has heard why. */
const ATTEMPT_MS = 3000;
const RETRY_MS = 250;

type Obstacle = Pick<Confirmation, "problem" | "lockedOut" | "reach">;

/** Answers a job's challenge: could this listener, freshly started, take the same deploy again? */
export class Confirmer {
  private working = false;
  private answered: string | undefined;

  constructor(
    private readonly job: Job,
    private readonly settings: Settings,
  ) {}

  async answer(): Promise<void> {
    const { dir } = this.job;
    const challenge = this.working ? undefined : dir.challenge.read();
    if (challenge === undefined || challenge.nonce === this.answered) return;
    const { nonce } = challenge;
    const { checks } = this.settings;
    const tell = (obstacle: Obstacle): void =>
      bestEffort(() => {
        dir.confirmation.write({ nonce, checks, ...obstacle });
        if (obstacle.problem === null) this.answered = nonce;
      });
    this.working = true;
    const answer = challenge.survey ? await this.survey() : await this.findObstacle(challenge, tell);
    tell(answer ?? { problem: null });
    if (answer?.problem) await Bun.sleep(RETRY_MS);
    this.working = false;
  }

  private async survey(): Promise<Obstacle> {
    const [nats, repository] = await Promise.all([this.tryConnection(), this.askRepository()]);
    return { problem: null, reach: { nats: !nats, repository: !repository } };
  }

  private async findObstacle(challenge: Challenge, tell: (obstacle: Obstacle) => void): Promise<Obstacle | undefined> {
    // A listener that follows no branch has no other way in.
    const needsNats = challenge.reached?.nats !== false || !this.settings.follow;
    return (
      this.checkRequester() ??
      (needsNats ? await this.tryConnection() : undefined) ??
      (await this.tryRepository(challenge, tell)) ??
      (await this.tryBuilder(challenge))
    );
  }

  private checkRequester(): Obstacle | undefined {
    const { trustedKeys } = this.settings;
    const { requester, follows } = this.job.record;
    if (follows || trustedKeys.size === 0 || (requester.signature === "valid" && trustedKeys.has(requester.key ?? "")))
      return undefined;
    const problem = requester.key
      ? `Its --trusted-key leaves out ${requester.key}, the key that asked for this.\nTo replace a key, first deploy both, then use the new one to drop the old.`
      : `It takes only signed requests, and this one was ${describeRequester(requester)}.\nDeploy this commit with a key that it trusts.`;
    return { problem, lockedOut: "lasting" };
  }

  private tryConnection(): Promise<Obstacle | undefined> {
    const { bus, deploySubjects, job } = this.settings;
    const connectTimeoutMs = Math.min(bus.connectTimeoutMs, Math.max(ATTEMPT_MS, job.confirmTimeoutMs / 6));
    return proveConnection({ ...bus, connectTimeoutMs }, deploySubjects).then(
      () => undefined,
      (error: unknown) => ({ problem: messageOf(error) }),
    );
  }

  /** A rollback has to work without git, and a forge that is briefly away must not fail a deploy that keeps its URL. */
  private async tryRepository(
    { flake, reached }: Challenge,
    tell: (obstacle: Obstacle) => void,
  ): Promise<Obstacle | undefined> {
    const { job } = this.settings;
    if (revisionOf(this.job.record.request) === undefined) return undefined;
    const [missing] = missingTools(requiredTools(job));
    if (missing) return { problem: missing.message, lockedOut: "passing" };
    if (flake === flakeHash(job) && !reached?.repository) return undefined;
    // A provisional failure, because the job may time out before git answers.
    if (!this.job.dir.confirmation.read()?.lockedOut)
      tell({ problem: "Its --flake-url gives no answer.", lockedOut: "passing" });
    const problem = await this.askRepository();
    return problem === undefined ? undefined : { problem, lockedOut: "passing" };
  }

  /** Returns what is wrong, if anything is. */
  private askRepository(): Promise<string | undefined> {
    const { job, follow } = this.settings;
    const remote = new RemoteRefs(job);
    if (follow && this.job.record.follows) return remote.tipOf(follow.branch).then(() => undefined, messageOf);
    return remote
      .refs()
      .then(
        ({ commits }) => (commits.size > 0 ? undefined : "Its --flake-url leads to an empty repository."),
        messageOf,
      );
  }

  /**
   * The builder is tried only if the deploy has changed how it is reached, so that its brief absence fails no other
   * deploy.
   */
  private async tryBuilder({ builder }: Challenge): Promise<Obstacle | undefined> {
    const { job } = this.settings;
    const isTried = [builder, undefined].includes(builderHash(job));
    if (!job.builder || isTried || revisionOf(this.job.record.request) === undefined) return undefined;
    const { examineBuilders } = await import("../builder/client/examine.ts");
    const error = (await examineBuilders(job.builder, job.flakeUrl)).find(
      ({ level, topic }) => level === "error" && !topic.includes("disk"),
    );
    return error && { problem: `Its ${error.topic}: ${error.message}`, lockedOut: "passing" };
  }
}
